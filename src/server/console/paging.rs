//! Cuts a long list into pages.

use maud::{Markup, html};

use super::layout::{number, url};
use super::visit::{Visit, field};
use crate::refusal::{Code, Refusal};

const ROWS: usize = 50;

/// The rows that the query's `page` asks for, and the links to the pages beside it.
pub fn page_of<'r, Row>(rows: &'r [Row], visit: &Visit) -> Result<(&'r [Row], Markup), Refusal> {
    let query = visit.query();
    let asked = match field(&query, "page")? {
        "" => 1,
        page => page.parse().map_err(|_| Code::RequestInvalid.because("`page` is not a number"))?,
    };
    let last = rows.len().div_ceil(ROWS).max(1);
    let page = usize::clamp(asked, 1, last);
    let (start, end) = ((page - 1) * ROWS, rows.len().min(page * ROWS));
    let link_to = |page: usize| {
        let page = page.to_string();
        let others = query.pairs().filter(|(name, _)| *name != "page");
        url(visit.page(), &others.chain([("page", page.as_str())]).collect::<Vec<_>>())
    };
    let links = html! {
        @if last > 1 {
            nav.pages aria-label="Pages" {
                span.muted { (number(start as u64 + 1)) "–" (number(end as u64)) " of " (number(rows.len() as u64)) }
                @if page > 1 { a.button href=(link_to(page - 1)) { "Previous" } }
                @if page < last { a.button href=(link_to(page + 1)) { "Next" } }
            }
        }
    };
    Ok((&rows[start..end], links))
}
