//! A token as people paste it: in quotes, wrapped over lines, or with its header's name.

use crate::refusal::bearer::MISTAKEN_SCHEMES;

/// A token, with the scheme that it was pasted behind.
pub struct Pasted {
    pub token: String,
    pub scheme: &'static str,
}

impl Pasted {
    /// `None` if there is no token in it.
    pub fn read(text: &str) -> Option<Self> {
        Some(clean(text)).filter(|pasted| !pasted.token.is_empty())
    }
}

fn clean(pasted: &str) -> Pasted {
    if let Ok(answer) = serde_json::from_str::<serde_json::Value>(pasted)
        && let Some(token) = answer["access_token"].as_str().or(answer["id_token"].as_str())
    {
        return Pasted { token: token.to_owned(), scheme: "Bearer" };
    }
    let is_noise = |c: char| c.is_whitespace() || "\"'`“”‘’\\,;\u{200b}\u{feff}".contains(c);
    let mut words = pasted.split(is_noise).filter(|word| !word.is_empty()).peekable();
    while words
        .next_if(|word| {
            ["-H", "authorization:", "authorization", ":", "bearer"]
                .iter()
                .any(|label| word.eq_ignore_ascii_case(label))
        })
        .is_some()
    {}
    let first = words.peek().copied().unwrap_or_default();
    let other = MISTAKEN_SCHEMES
        .into_iter()
        .chain(["DPoP"])
        .find(|scheme| scheme.eq_ignore_ascii_case(first));
    Pasted { token: words.skip(other.iter().len()).collect(), scheme: other.unwrap_or("Bearer") }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_token_is_found_in_what_people_paste() {
        for pasted in [
            "a.b.c\n",
            "Bearer a.b.c",
            "JWT a.b.c",
            "  \"bearer a.b.c\"  ",
            "'a.\r\n  b.\\\nc'",
            "-H 'Authorization: Bearer a.b.c'",
            "\"Authorization\": \"Bearer a.b.c\",",
            "“a.b.c”",
            r#"{"access_token": "a.b.c", "token_type": "Bearer"}"#,
        ] {
            assert_eq!(super::clean(pasted).token, "a.b.c", "{pasted:?}");
        }
    }
}
