//! An operation's key: borrowed for a look-up, and made owned only when it must be kept.

use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::spanned::Spanned;
use syn::{Expr, Index, Type};

use super::{Expansion, code, local};
use crate::function::Argument;
use crate::operation::{Key, Operation, Receiver};

/// The standard library hashes and compares no longer tuple.
const WIDEST_TUPLE: usize = 12;

impl Expansion<'_> {
    /// Evaluates `then` with the borrowed key in `__key`. With a list, it is the key of `__id`.
    pub(super) fn with_key(&self, operation: &Operation, then: &TokenStream) -> TokenStream {
        let (receiver, generator) = match &operation.key {
            Key::Written(written) => {
                return match (&**written, operation.list) {
                    (Expr::Closure(key), Some(_)) => {
                        let (id, keyed) = (&key.inputs, self.with_written_key(&key.body, then));
                        code!({ let #id = __id; #keyed })
                    }
                    _ => self.with_written_key(written, then),
                };
            }
            Key::Tags(_) | Key::AllEntries => {
                return self.with_parts(&Part::Tuple(Vec::new()), then);
            }
            Key::Arguments {
                receiver,
                generator,
            } => (receiver, generator),
        };
        let receiver = (self.function.receiver.iter())
            .filter(|_| *receiver == Receiver::InKey)
            .map(|it| Part::One(it.to_token_stream(), it.span(), Role::Receiver));
        let arguments = self.function.arguments.iter().enumerate();
        let arguments = arguments.map(|(at, it)| match operation.list == Some(at) {
            true => Part::One(code!(*__id), it.declared.span(), Role::Other),
            false => Part::declared(it.whole.to_token_stream(), &it.declared),
        });
        let parts = Part::Tuple(receiver.chain(arguments).collect());
        let Some(generator) = generator else {
            return self.with_parts(&parts, then);
        };
        let name = self.function.name().to_string();
        let owned = self.with_parts(&parts, &self.owned());
        let generated = code!(at generator.span() => (#generator)(#name, #owned));
        self.with_parts(&Part::One(generated, generator.span(), Role::Other), then)
    }

    pub(super) fn with_written_key(&self, written: &Expr, then: &TokenStream) -> TokenStream {
        self.with_parts(&Part::written(written), then)
    }

    /// The owned form of `__id`, which is its key in the function's map.
    pub(super) fn owned_id(&self, list: &Argument) -> TokenStream {
        let id = Part::One(code!(*__id), list.declared.span(), Role::Other);
        self.with_parts(&id, &self.owned())
    }

    /// Makes `__key` owned.
    pub(super) fn owned(&self) -> TokenStream {
        let library = self.library(Span::call_site());
        code!(#library::BorrowedKey::to_key(&__key))
    }

    /// A `match` keeps the temporaries of the parts alive.
    fn with_parts(&self, parts: &Part, then: &TokenStream) -> TokenStream {
        let mut places = Vec::new();
        let key = self.view(parts, &mut places);
        let names = (0..places.len()).map(|at| local("part", at));
        code! {
            match (#(#places,)*) {
                (#(#names,)*) => {
                    let __key = #key;
                    #then
                }
            }
        }
    }

    /// The borrowed form of `part`. Its values are added to `places`, and named by position.
    fn view(&self, part: &Part, places: &mut Vec<TokenStream>) -> TokenStream {
        let (value, at, role) = match part {
            Part::One(value, at, role) => (value, *at, role),
            Part::Tuple(parts) => {
                let views = parts.iter().map(|part| self.view(part, places));
                return tuple(&views.collect::<Vec<_>>());
            }
        };
        let (library, name) = (self.library(at), local("part", places.len()));
        places.push(code!(at at => &(#value)));
        let view = code!(at at => #library::Part::new(#name).peel().peel().view());
        match role {
            Role::Receiver => code!(at at => #library::check_receiver(#view)),
            Role::Other => code!(at at => #library::check_key(#view)),
        }
    }
}

/// A key or a part of one. Tuples are taken apart, so that each element may be borrowed.
enum Part {
    One(TokenStream, Span, Role),
    Tuple(Vec<Part>),
}

/// Chooses the advice for a part that cannot be a key.
enum Role {
    Receiver,
    Other,
}

impl Part {
    fn written(value: &Expr) -> Self {
        match value {
            Expr::Tuple(tuple) if keeps_its_shape(tuple.elems.len()) => {
                Self::Tuple(tuple.elems.iter().map(Self::written).collect())
            }
            _ => Self::One(value.to_token_stream(), value.span(), Role::Other),
        }
    }

    fn declared(place: TokenStream, declared: &Type) -> Self {
        let mut inner = declared;
        loop {
            inner = match inner {
                Type::Group(group) => &group.elem,
                Type::Reference(reference) => &reference.elem,
                Type::Tuple(tuple) if keeps_its_shape(tuple.elems.len()) => {
                    let element = |(at, declared)| {
                        let at = Index::from(at);
                        Self::declared(code!(#place.#at), declared)
                    };
                    return Self::Tuple(tuple.elems.iter().enumerate().map(element).collect());
                }
                _ => return Self::One(place, declared.span(), Role::Other),
            };
        }
    }
}

/// `tuple` unwraps a lone element.
fn keeps_its_shape(elements: usize) -> bool {
    elements != 1
}

fn tuple(parts: &[TokenStream]) -> TokenStream {
    match parts {
        [only] => only.clone(),
        _ if parts.len() <= WIDEST_TUPLE => code!((#(#parts),*)),
        _ => tuple(&parts.chunks(WIDEST_TUPLE).map(tuple).collect::<Vec<_>>()),
    }
}
