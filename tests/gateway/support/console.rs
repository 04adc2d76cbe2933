//! The console's pages, read as a program with the admin token does.

use super::{ADMIN_TOKEN, Ask, Gateway, Reply};

impl Gateway {
    /// The page's text.
    pub async fn console(&self, page: &str) -> String {
        let request = self.admin("GET", &format!("/console{page}")).bearer_auth(ADMIN_TOKEN);
        text_of(&request.reply().await.ok().text)
    }

    pub async fn post_to_console(&self, page: &str, form: &[(&str, &str)]) -> Reply {
        self.admin("POST", &format!("/console{page}"))
            .bearer_auth(ADMIN_TOKEN)
            .form(form)
            .reply()
            .await
    }
}

/// Without its tags, and with single spaces.
pub fn text_of(html: &str) -> String {
    let inline = html.replace("<code>", "").replace("</code>", "");
    let texts: Vec<_> =
        inline.split('<').filter_map(|part| Some(part.split_once('>')?.1)).collect();
    let text = texts.join(" ").split_whitespace().collect::<Vec<_>>().join(" ");
    text.replace("&quot;", "\"").replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
}
