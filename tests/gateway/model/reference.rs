//! Who is allowed, written from the manual alone, with no code of the gateway's.

/// A token or a browser login, as its provider meant it.
#[derive(Clone, Debug)]
pub struct Credential {
    /// Its place among all credentials and revocations.
    pub serial: usize,
    pub kind: Kind,
    pub user: usize,
    pub key: usize,
    pub session: Option<String>,
    pub client: &'static str,
    pub groups: Groups,
    pub has_expired: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    AccessToken,
    /// It is tried by exchanging it.
    IdToken,
    Login,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Groups {
    Staff,
    Contractors,
    Unreadable,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub tenant: &'static str,
    pub trusts_the_issuer: bool,
    pub token_id: &'static str,
    pub forbids_contractors: bool,
}

#[derive(Clone, Debug)]
pub enum Revoked {
    Credential(usize),
    Session(String),
    /// What may be from any of the user's sessions.
    Sessionless(usize),
    User(usize),
    Client(&'static str),
    Tenant,
}

pub struct Reference {
    pub settings: Settings,
    pub published_keys: Vec<usize>,
    /// Each with its serial and the tenant's name at the time.
    revocations: Vec<(usize, &'static str, Revoked)>,
    serial: usize,
}

impl Reference {
    pub fn new() -> Self {
        let settings = Settings {
            tenant: "acme",
            trusts_the_issuer: true,
            token_id: "uti",
            forbids_contractors: false,
        };
        Self { settings, published_keys: vec![0, 1], revocations: Vec::new(), serial: 0 }
    }

    pub fn next_serial(&mut self) -> usize {
        self.serial += 1;
        self.serial
    }

    pub fn revoke(&mut self, revoked: Revoked) {
        let serial = self.next_serial();
        self.revocations.push((serial, self.settings.tenant, revoked));
    }

    pub fn allows(&self, credential: &Credential) -> bool {
        let may_be_forbidden =
            credential.groups != Groups::Staff && credential.kind != Kind::IdToken;
        self.authenticates(credential) && !(may_be_forbidden && self.settings.forbids_contractors)
    }

    pub fn authenticates(&self, credential: &Credential) -> bool {
        self.verifies(credential) && !credential.has_expired && !self.is_revoked(credential)
    }

    pub fn verifies(&self, credential: &Credential) -> bool {
        let has_its_tenant = credential.kind != Kind::Login || self.settings.tenant == "acme";
        self.settings.trusts_the_issuer
            && has_its_tenant
            && self.published_keys.contains(&credential.key)
    }

    fn is_revoked(&self, credential: &Credential) -> bool {
        self.revocations.iter().any(|(serial, tenant, revoked)| {
            let came_before = credential.serial < *serial && *tenant == self.settings.tenant;
            match revoked {
                Revoked::Credential(serial) => credential.serial == *serial,
                Revoked::Session(session) => {
                    came_before && credential.session.as_ref() == Some(session)
                }
                Revoked::Sessionless(user) => {
                    came_before && credential.user == *user && credential.session.is_none()
                }
                Revoked::User(user) => came_before && credential.user == *user,
                Revoked::Client(client) => came_before && credential.client == *client,
                Revoked::Tenant => came_before,
            }
        })
    }
}
