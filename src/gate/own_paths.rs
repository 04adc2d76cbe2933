//! The paths that the gateway answers itself, and that no route can take.

pub const PROTECTED_RESOURCE: &str = "/.well-known/oauth-protected-resource";

pub fn contain(path: &str) -> bool {
    ["/_auth", PROTECTED_RESOURCE].iter().any(|own| {
        path.strip_prefix(own).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    })
}
