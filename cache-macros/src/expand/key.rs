//! An operation's key: borrowed for a look-up, and made owned only when it must be kept.

use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::Expr;
use syn::spanned::Spanned;

use super::{Expansion, code, local};
use crate::operation::{Key, Receiver};

/// The standard library hashes and compares no longer tuple.
const WIDEST_TUPLE: usize = 12;

impl Expansion<'_> {
    /// Evaluates `then` with the borrowed key in `__key`.
    pub(super) fn with_key(&self, key: &Key, then: &TokenStream) -> TokenStream {
        let (receiver, generator) = match key {
            Key::Written(written) => return self.with_written_key(written, then),
            Key::AllEntries => return self.with_parts(&[], then),
            Key::Arguments {
                receiver,
                generator,
            } => (receiver, generator),
        };
        let receiver = (self.function.receiver.iter())
            .filter(|_| *receiver == Receiver::InKey)
            .map(|it| (it.to_token_stream(), it.span(), Role::Receiver));
        let arguments = (self.function.arguments.iter())
            .map(|it| (it.whole.to_token_stream(), it.declared.span(), Role::Part));
        let parts: Vec<_> = receiver.chain(arguments).collect();
        let Some(generator) = generator else {
            return self.with_parts(&parts, then);
        };
        let name = self.function.name().to_string();
        let owned = self.with_parts(&parts, &self.owned());
        let generated = code!(at generator.span() => (#generator)(#name, #owned));
        self.with_parts(&[(generated, generator.span(), Role::Part)], then)
    }

    pub(super) fn with_written_key(&self, written: &Expr, then: &TokenStream) -> TokenStream {
        let part = |it: &Expr| (it.to_token_stream(), it.span(), Role::Part);
        let parts: Vec<_> = match written {
            Expr::Tuple(tuple) if tuple.elems.len() != 1 => tuple.elems.iter().map(part).collect(),
            _ => vec![part(written)],
        };
        self.with_parts(&parts, then)
    }

    /// Makes `__key` owned.
    pub(super) fn owned(&self) -> TokenStream {
        let library = self.library(Span::call_site());
        code!(#library::BorrowedKey::to_key(&__key))
    }

    /// A `match` keeps the temporaries of the parts alive.
    fn with_parts(&self, parts: &[(TokenStream, Span, Role)], then: &TokenStream) -> TokenStream {
        let places = parts.iter().map(|(part, at, _)| code!(at *at => &(#part)));
        let names: Vec<_> = (0..parts.len()).map(|at| local("part", at)).collect();
        let views = parts.iter().zip(&names).map(|((_, at, role), name)| {
            let library = self.library(*at);
            let view = code!(at *at => #library::Part::new(#name).peel().peel().view());
            match role {
                Role::Receiver => code!(at *at => #library::check_receiver(#view)),
                Role::Part => code!(at *at => #library::check_key(#view)),
            }
        });
        let key = tuple(&views.collect::<Vec<_>>());
        code! {
            match (#(#places,)*) {
                (#(#names,)*) => {
                    let __key = #key;
                    #then
                }
            }
        }
    }
}

/// Chooses the advice for a part that cannot be a key.
#[derive(Clone, Copy)]
enum Role {
    Receiver,
    Part,
}

fn tuple(parts: &[TokenStream]) -> TokenStream {
    match parts {
        [only] => only.clone(),
        _ if parts.len() <= WIDEST_TUPLE => code!((#(#parts),*)),
        _ => tuple(&parts.chunks(WIDEST_TUPLE).map(tuple).collect::<Vec<_>>()),
    }
}
