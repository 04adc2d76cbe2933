//! Every way to revoke, each with what the manual says that it ends.

use super::reference::{Kind, Revoked};
use super::{Run, names_of};
use crate::support::*;

impl Run {
    /// Revokes a credential that is allowed, in one of the ways that fit it. True for a command.
    pub(super) async fn revoke(&mut self) -> bool {
        let index = self.random.choice(self.allowed()).unwrap();
        let (held, world) = (&self.held[index], &self.world);
        let (credential, gateway, tenant) =
            (held.credential.clone(), &world.gateway, self.reference.settings.tenant);
        let (itself, user) =
            (Revoked::Credential(credential.serial), Revoked::User(credential.user));
        let session = credential.session.clone().map(Revoked::Session);
        let subject = format!(
            "{}u{}",
            if self.random.bool() { format!("{tenant}:") } else { String::new() },
            credential.user
        );
        let sub = names_of(credential.user)["sub"].clone();
        let command = async |arguments: &[&str]| {
            world.site.run(&[&["revoke", "--tenant", tenant], arguments].concat()).await.exited(0);
        };

        let mut ways = vec!["admin", "back-channel sub", "command user"];
        if credential.kind != Kind::IdToken {
            ways.extend(["logout", "logout", "delete grants"]);
        }
        if credential.kind != Kind::Login {
            ways.extend(["endpoint", "endpoint", "command token"]);
        }
        if session.is_some() {
            ways.extend(["back-channel sid", "back-channel sid and sub", "command login"]);
        }
        ways.push(if self.random.u8(..4) == 0 { "command tenant" } else { "command client" });
        let way = self.random.choice(ways).unwrap();
        match way {
            "logout" => drop(held.call(gateway, "POST", "/_auth/logout").await.ok()),
            "delete grants" => drop(held.call(gateway, "DELETE", "/_auth/grants").await.ok()),
            "endpoint" => drop(gateway.revoke_token(&held.secret).await.ok()),
            "admin" => drop(gateway.revoke_user(tenant, &subject).await.ok()),
            "command token" => command(&["--token", &held.secret]).await,
            "command user" => command(&["--user", &subject]).await,
            "command login" => command(&["--login", credential.session.as_ref().unwrap()]).await,
            "command client" => command(&["--client", credential.client]).await,
            "command tenant" => command(&["--all"]).await,
            _ => {
                let named = json!({ "sub": way.contains("sub").then_some(sub), "sid": credential.session.clone().filter(|_| way.contains("sid")) });
                back_channel(world, &world.logout_token(named)).await.ok();
            }
        }
        let ended = match way {
            "logout" => vec![Some(itself), session],
            "endpoint" | "command token" => vec![Some(itself)],
            "back-channel sid" | "command login" => vec![session],
            "back-channel sid and sub" => {
                vec![session, Some(Revoked::Sessionless(credential.user))]
            }
            "command client" => vec![Some(Revoked::Client(credential.client))],
            "command tenant" => vec![Some(Revoked::Tenant)],
            _ => vec![Some(user)],
        };
        ended.into_iter().flatten().for_each(|revoked| self.reference.revoke(revoked));
        self.last_revoked_at = now();
        self.steps.push(format!("revoke {} by {way}", credential.serial));
        self.covered.insert("revocation");
        way.starts_with("command")
    }
}
