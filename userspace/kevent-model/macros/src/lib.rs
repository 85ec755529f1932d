// SPDX-License-Identifier: MIT OR Apache-2.0
//! The attributes of `pin-init`, without their checks, which the module's own build makes.

use proc_macro::{Group, Ident, TokenStream, TokenTree};

/// Removes each `#[pin]`.
#[proc_macro_attribute]
pub fn pin_data(_arguments: TokenStream, item: TokenStream) -> TokenStream {
    without_pins(item)
}

fn without_pins(tokens: TokenStream) -> TokenStream {
    let mut kept = Vec::new();
    for token in tokens {
        match token {
            TokenTree::Group(group) if group.to_string() == "[pin]" => drop(kept.pop()),
            TokenTree::Group(group) => {
                kept.push(Group::new(group.delimiter(), without_pins(group.stream())).into());
            }
            token => kept.push(token),
        }
    }
    kept.into_iter().collect()
}

/// Adds a `Drop` that calls the `PinnedDrop`.
#[proc_macro_attribute]
pub fn pinned_drop(_arguments: TokenStream, mut item: TokenStream) -> TokenStream {
    const BODY: &str = "{ fn drop(&mut self) {
        // SAFETY: A value is not moved after its `drop`.
        ::kernel::init::PinnedDrop::drop(unsafe { ::std::pin::Pin::new_unchecked(self) })
    } }";
    let mut header: Vec<_> = item.clone().into_iter().collect();
    header.pop();
    item.extend(
        header
            .into_iter()
            .map(|token| match token.to_string().as_str() {
                "PinnedDrop" => Ident::new("Drop", token.span()).into(),
                _ => token,
            }),
    );
    item.extend(BODY.parse::<TokenStream>());
    item
}
