//! `each = ids`: a function of a list of ids, each of which has an entry of its own.

use proc_macro2::TokenStream;
use syn::spanned::Spanned;
use syn::{Error, Result};

use super::{Expansion, code, local, test};
use crate::kind::Kind;

impl Expansion<'_> {
    /// The index of the `#[cacheable]` that has a list, and the position of that argument.
    pub(super) fn list_reader(&self) -> Result<Option<(usize, usize)>> {
        let storing = self.operations.iter().enumerate();
        let storing: Vec<_> = storing.filter(|(_, it)| it.kind != Kind::Evict).collect();
        let reader = storing.iter().find_map(|(at, it)| Some((*at, it.list?)));
        if let (Some(_), [_, (_, second), ..]) = (reader, &storing[..]) {
            let problem = "a function with `each` takes no other `#[cacheable]` or `#[cache_put]`; \
                           to use several caches, list them, as in `name = [\"near\", \"far\"]`";
            return Err(Error::new(second.span, problem));
        }
        Ok(reader)
    }

    /// A `Vec` of what `item` gives for each `__id` of the list.
    pub(super) fn for_each_id(&self, list: usize, item: &TokenStream) -> TokenStream {
        let list = &self.function.arguments[list];
        let (name, library) = (&list.whole, self.library(list.declared.span()));
        let ids = match list.is_reference() {
            true => code!(at list.declared.span() => #library::ids(&*#name)),
            false => code!(at list.declared.span() => #library::ids(&#name)),
        };
        code!({
            let mut __items = #library::Vec::new();
            for __id in #ids {
                __items.push(#item);
            }
            __items
        })
    }

    /// An expression for the map, of which the body gives the part that no cache has.
    pub(super) fn read_each_or_call(
        &self,
        index: usize,
        position: usize,
        call: &TokenStream,
    ) -> TokenStream {
        let (operation, list) = (&self.operations[index], &self.function.arguments[position]);
        let (options, library) = (&operation.options, self.library(operation.span));
        let (applies, name, id) = (local("applies", index), &list.whole, self.owned_id(list));
        let condition = options.value("condition").map(test).into_iter();
        let (stores, rules) = (self.stores(index, operation), self.rules(operation));
        let key = self.with_key(operation, &self.owned());
        let keys = self.for_each_id(position, &code!((#id, #key)));
        let check = self.instantiation_check(operation);
        let narrowed = match list.is_reference() {
            true => code! { at list.declared.span() =>
                let __narrowed = #library::narrow_copy(#name, |__id| __missing.wants(&#id));
                #[allow(unused_mut)]
                let mut #name = #library::borrow_as(#name, &__narrowed);
            },
            false => code! { at list.declared.span() =>
                #[allow(unused_mut)]
                let mut #name = #library::narrow(#name, |__id| __missing.wants(&#id));
            },
        };
        let verdict = self.verdict(index, operation);
        let run = self.body_to_run(&code!({
            #narrowed
            let mut __loaded = #library::Vec::new();
            for (__id, __value) in __shape.split(#call)? {
                let __verdict = #verdict;
                __loaded.push((__id, __value, __verdict));
            }
            ::core::result::Result::Ok(__loaded)
        }));
        let load = self.method("load", &code!(__missing, #run));
        let loaded = self.or_return(&code!(__batch.#load));
        let at = self.function.output.span();
        let batch = code!(at at => #library::batch(__shape.value()));
        code!({
            let mut __batch = #batch;
            let __missing = &#library::Missing::new();
            let #applies = __on #(&& #condition)*;
            if #applies {
                #check
                __batch.add(#stores, #keys, #rules);
            }
            #loaded
        })
    }
}
