//! Lists that come in pages.

use crate::v1;

/// The answer of a List method.
pub trait Page: Default {
    /// What it lists.
    type Item;
    /// Its items, and its token for the next page.
    fn parts(&mut self) -> (&mut Vec<Self::Item>, &mut String);
}

/// Calls `fetch` with each page's token, and gives one page that holds all the items.
pub async fn all<P: Page, E>(mut fetch: impl AsyncFnMut(String) -> Result<P, E>) -> Result<P, E> {
    let (mut all, mut token) = (P::default(), String::new());
    loop {
        let mut page = fetch(token).await?;
        let (items, next) = page.parts();
        all.parts().0.append(items);
        if next.is_empty() {
            return Ok(all);
        }
        token = std::mem::take(next);
    }
}

macro_rules! page {
    ($page:ident, $items:ident: $item:ident) => {
        impl Page for v1::$page {
            type Item = v1::$item;
            fn parts(&mut self) -> (&mut Vec<v1::$item>, &mut String) {
                (&mut self.$items, &mut self.next_page_token)
            }
        }
    };
}

page!(ListBearersResponse, bearers: Bearer);
page!(ListGroupsResponse, groups: Group);
page!(ListKeysResponse, keys: Key);
page!(ListListenersResponse, listeners: Listener);
page!(ListPoolsResponse, pools: Pool);
page!(ListTmgisResponse, tmgis: Tmgi);
