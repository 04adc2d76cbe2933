//! Our verifier and jsonwebtoken must agree, on valid and on altered tokens of every algorithm that
//! both have. `CLAIMGATE_SEED` picks other cases.

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair,
    KeyPair, RsaKeyPair, RsaPublicKeyComponents,
};
use fastrand::Rng;
use jsonwebtoken::Algorithm::{
    ES256, ES384, EdDSA, HS256, HS384, HS512, PS256, PS384, PS512, RS256, RS384, RS512,
};
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde_json::{Value, json};

use super::{Curve, Jws, KeyMaterial, VerifyingKey};
use crate::base::encoding::{base64url, random};

const ALPHABET: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_.=+/";

/// One key, as each side has it.
struct Key {
    algorithms: &'static [Algorithm],
    signing: EncodingKey,
    theirs: DecodingKey,
    ours: VerifyingKey,
}

#[test]
fn our_verifier_and_jsonwebtoken_agree() {
    let mut random =
        Rng::with_seed(std::env::var("CLAIMGATE_SEED").map_or(1, |seed| seed.parse().unwrap()));
    let keys = keys();
    for (signer, algorithm) in
        keys.iter().flat_map(|key| key.algorithms.iter().map(move |algorithm| (key, algorithm)))
    {
        for _ in 0..4 {
            let claims = json!({ "sub": "é".repeat(random.usize(1..40)), "n": random.i64(..) });
            let token =
                jsonwebtoken::encode(&Header::new(*algorithm), &claims, &signer.signing).unwrap();
            assert_eq!(signer.read_by_both(&token), Some(claims), "{algorithm:?}");
            assert_eq!(keys.iter().filter(|key| key.read_by_both(&token).is_some()).count(), 1);
            for _ in 0..100 {
                let altered = alter(&token, &mut random);
                assert_eq!(signer.read_by_both(&altered).is_some(), altered == token, "{altered}");
            }
        }
    }
}

fn alter(token: &str, random: &mut Rng) -> String {
    let (mut altered, at) = (token.to_owned(), random.usize(..token.len()));
    let other = char::from(ALPHABET[random.usize(..ALPHABET.len())]).to_string();
    match random.u8(..6) {
        0 => altered.replace_range(at..=at, &other),
        1 => altered.insert_str(at, &other),
        2 => drop(altered.remove(at)),
        3 => altered.truncate(at),
        // The last character of base64 has bits to spare.
        4 => altered.replace_range(token.len() - 1.., &other),
        _ => {
            let name = ["none", "HS256", "RS512", "PS256", "ES384"][random.usize(..5)];
            altered.replace_range(
                ..token.find('.').unwrap(),
                &base64url(json!({ "alg": name }).to_string()),
            );
        }
    }
    altered
}

impl Key {
    /// The claims, if the signature is good. It fails if the two verifiers differ.
    fn read_by_both(&self, token: &str) -> Option<Value> {
        let mut validation = Validation::new(self.algorithms[0]);
        validation.algorithms = self.algorithms.into();
        validation.required_spec_claims.clear();
        let theirs = jsonwebtoken::decode::<Value>(token, &self.theirs, &validation)
            .ok()
            .map(|token| token.claims);
        let signed =
            Jws::parse(token).ok().and_then(|token| Box::new(token).verify(&self.ours).ok());
        let ours = signed.map(|signed| Value::Object(signed.into_claims().into_members()));
        assert_eq!(ours, theirs, "{token}");
        ours
    }
}

fn keys() -> [Key; 5] {
    let public = |material| VerifyingKey::public(&material, None).unwrap();
    let ecdsa = |algorithms, curve, scheme| {
        let pair = EcdsaKeyPair::generate(scheme).unwrap();
        let point = pair.public_key().as_ref();
        Key {
            algorithms,
            signing: EncodingKey::from_ec_der(pair.to_pkcs8v1().unwrap().as_ref()),
            theirs: DecodingKey::from_ec_der(point),
            ours: public(KeyMaterial::Point { curve, point: point.into() }),
        }
    };
    let (secret, edwards) = (random::<64>(), Ed25519KeyPair::generate().unwrap());
    let rsa = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
    let numbers = RsaPublicKeyComponents::<Vec<u8>>::from(rsa.public_key());
    let rsa_pem = pem::Pem::new("PRIVATE KEY", rsa.as_der().unwrap().as_ref()).to_string();
    [
        Key {
            algorithms: &[HS256, HS384, HS512],
            signing: EncodingKey::from_secret(&secret),
            theirs: DecodingKey::from_secret(&secret),
            ours: VerifyingKey::secret(&secret),
        },
        Key {
            algorithms: &[RS256, RS384, RS512, PS256, PS384, PS512],
            signing: EncodingKey::from_rsa_pem(rsa_pem.as_bytes()).unwrap(),
            theirs: DecodingKey::from_rsa_raw_components(&numbers.n, &numbers.e),
            ours: public(KeyMaterial::rsa(&numbers.n, &numbers.e)),
        },
        ecdsa(&[ES256], Curve::P256, &ECDSA_P256_SHA256_FIXED_SIGNING),
        ecdsa(&[ES384], Curve::P384, &ECDSA_P384_SHA384_FIXED_SIGNING),
        Key {
            algorithms: &[EdDSA],
            signing: EncodingKey::from_ed_der(edwards.to_pkcs8v1().unwrap().as_ref()),
            theirs: DecodingKey::from_ed_der(edwards.public_key().as_ref()),
            ours: public(KeyMaterial::Point {
                curve: Curve::Ed25519,
                point: edwards.public_key().as_ref().into(),
            }),
        },
    ]
}
