//! The look-ups of `#[cacheable]`, and the call that they may spare.

use proc_macro2::{Span, TokenStream};
use quote::format_ident;

use super::{Expansion, code, local, test};
use crate::function::Style;
use crate::kind::Kind;
use crate::operation::{Operation, Target};
use crate::options::TIME_LIMITS;

impl Expansion<'_> {
    /// An expression for the successful value, cached or fresh. A failure returns at once.
    pub(super) fn read_or_call(&self, call: &TokenStream) -> TokenStream {
        let of_kind = |kind| {
            let operations = self.operations.iter().enumerate();
            operations.filter(move |(_, it)| it.kind == kind)
        };
        if of_kind(Kind::Cacheable).next().is_none() {
            return self.or_return(&code!(__shape.split(#call)));
        }
        let library = self.library(Span::call_site());
        let puts = of_kind(Kind::Put).map(|(index, _)| local("plan", index));
        let (lookups, verdicts): (Vec<_>, Vec<_>) = of_kind(Kind::Cacheable)
            .enumerate()
            .map(|(place, (index, operation))| self.lookup(place, index, operation))
            .unzip();
        let run = code!({
            let __value = __shape.split(#call)?;
            let __verdicts = [#(#verdicts),*];
            ::core::result::Result::Ok((__value, __verdicts))
        });
        let load = self.method("load", &self.body_to_run(&run));
        let loaded = self.or_return(&code!(__lookups.#load));
        code! {
            '__found: {
                let mut __lookups = #library::Lookups::new(__shape.value());
                #(if #puts.is_some() { __lookups.always_call(); })*
                #(#lookups)*
                #loaded
            }
        }
    }

    /// `run` as a closure or a future, for the library to call on a miss.
    pub(super) fn body_to_run(&self, run: &TokenStream) -> TokenStream {
        if self.function.style == Style::Sync {
            return code!(|| #run);
        }
        // Boxed, so that a hit does not carry the body's state about.
        let library = self.library(Span::call_site());
        let capture = self.capture(self.late_expressions());
        code!(#library::Box::pin(async #capture #run))
    }

    /// How the operation's look-up is to wait, refresh and fall back.
    pub(super) fn rules(&self, operation: &Operation) -> TokenStream {
        let (options, library) = (&operation.options, self.library(operation.span));
        let mut rules = code!(#library::Rules::new());
        if matches!(operation.target, Target::Private) {
            rules.extend(code!(.reloading()));
        }
        for name in TIME_LIMITS {
            let (method, value) = (format_ident!("{name}"), options.value(name));
            rules.extend(value.map(|value| code!(.#method(#value))));
        }
        if options.flag("sync") == Some(false) {
            rules.extend(code!(.without_waiting()));
        }
        rules
    }

    /// The value of a success. A failure is returned, and leaves the caches alone.
    pub(super) fn or_return(&self, outcome: &TokenStream) -> TokenStream {
        let operations = self.operations.iter().enumerate();
        let dismissals = operations.map(|(index, it)| self.dismissal(index, it));
        code! {
            match #outcome {
                ::core::result::Result::Ok(__value) => __value,
                ::core::result::Result::Err(__failure) => {
                    #(#dismissals)*
                    return __failure;
                }
            }
        }
    }

    /// The look-up, and its verdict on the result.
    fn lookup(
        &self,
        place: usize,
        index: usize,
        operation: &Operation,
    ) -> (TokenStream, TokenStream) {
        let (options, applies) = (&operation.options, local("applies", index));
        let condition = options.value("condition").map(test).into_iter();
        let stores = self.stores(index, operation);
        let rules = self.rules(operation);
        let probe = code! { at operation.span =>
            if let ::core::option::Option::Some(__value) =
                __lookups.hit_or_add(#stores, __key, #place, || #rules)
            {
                break '__found __lookups.found(__value);
            }
        };
        let probe = self.with_key(operation, &probe);
        let check = self.instantiation_check(operation);
        let lookup = code! {
            let #applies = __on #(&& #condition)*;
            if #applies { #check #probe; }
        };
        (lookup, self.verdict(index, operation))
    }

    /// What the operation is to do with `__value`.
    pub(super) fn verdict(&self, index: usize, operation: &Operation) -> TokenStream {
        let (options, library) = (&operation.options, self.library(operation.span));
        let applies = local("applies", index);
        let unless = options.value("unless").map(|it| self.on_result(it, test));
        let unless = unless.into_iter();
        code! {
            if #applies #(&& !#unless)* {
                #library::Verdict::Store
            } else {
                #library::Verdict::Share
            }
        }
    }
}
