//! The look-ups of `#[cacheable]`, and the call that they may spare.

use proc_macro2::{Span, TokenStream};

use super::{Expansion, code, local, test};
use crate::function::Style;
use crate::kind::Kind;
use crate::operation::Operation;

impl Expansion<'_> {
    /// An expression for the successful value, cached or fresh. A failure returns at once.
    pub(super) fn read_or_call(&self, call: &TokenStream) -> TokenStream {
        let of_kind = |kind| {
            let operations = self.operations.iter().enumerate();
            operations.filter(move |(_, it)| it.kind == kind)
        };
        let unwrap = |outcome: TokenStream| {
            code! {
                match #outcome {
                    ::core::result::Result::Ok(__value) => __value,
                    ::core::result::Result::Err(__failure) => return __failure,
                }
            }
        };
        if of_kind(Kind::Cacheable).next().is_none() {
            return unwrap(code!(__shape.split(#call)));
        }
        let library = self.library(Span::call_site());
        let puts = of_kind(Kind::Put).map(|(index, _)| local("plan", index));
        let (lookups, exclusions): (Vec<_>, Vec<_>) = of_kind(Kind::Cacheable)
            .enumerate()
            .map(|(place, (index, operation))| self.lookup(place, index, operation))
            .unzip();
        let run = code!({
            let __value = __shape.split(#call)?;
            let __excluded = [#(#exclusions),*];
            ::core::result::Result::Ok((__value, __excluded))
        });
        let run = if self.function.style == Style::Sync {
            code!(|| #run)
        } else {
            // Boxed, so that a hit does not carry the body's state about.
            let capture = self.capture(self.late_expressions());
            code!(#library::Box::pin(async #capture #run))
        };
        let load = self.method("load", &run);
        let loaded = unwrap(code!(__lookups.#load));
        code! {
            '__found: {
                let mut __lookups = #library::Lookups::new(__shape.value());
                #(if #puts.is_some() { __lookups.always_call(); })*
                #(#lookups)*
                #loaded
            }
        }
    }

    /// The look-up, and the test of whether it excludes the result.
    fn lookup(
        &self,
        place: usize,
        index: usize,
        operation: &Operation,
    ) -> (TokenStream, TokenStream) {
        let (options, library) = (&operation.options, self.library(operation.span));
        let applies = local("applies", index);
        let condition = options.value("condition").map(test).into_iter();
        let stores = self.stores(index, operation);
        let sharing = match options.flag("sync") {
            Some(false) => code!(#library::Sharing::Alone),
            _ => code!(#library::Sharing::Together),
        };
        let probe = code! { at operation.span =>
            if let ::core::option::Option::Some(__value) =
                __lookups.hit_or_add(#stores, __key, #place, #sharing)
            {
                break '__found __lookups.found(__value);
            }
        };
        let probe = self.with_key(&operation.key, &probe);
        let check = self.instantiation_check(operation);
        let lookup = code! {
            let #applies = __on #(&& #condition)*;
            if #applies { #check #probe; }
        };
        let exclusion = match options.value("unless") {
            Some(unless) => {
                let unless = self.on_result(unless, test);
                code!(#applies && #unless)
            }
            None => code!(false),
        };
        (lookup, exclusion)
    }
}
