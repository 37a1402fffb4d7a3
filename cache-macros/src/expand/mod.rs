//! Writes the function's new body, in Spring's order: early evictions, the look-up, the call, the
//! puts, late evictions.
//!
//! The expansion evaluates the user's expressions at the right moments and hands the values to
//! `cache_manager::__private`, which does the rest. Whatever outlives the call is owned, so the
//! body may move or mutate any argument.

mod caches;
mod key;
mod list;
mod read;
mod write;

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident};
use syn::spanned::Spanned;
use syn::{Error, Expr, Result, Type};

use crate::function::{Function, Style, without_impl_trait};
use crate::kind::Kind;
use crate::mentions::mention;
use crate::operation::{Key, Operation, uses_result};

/// Code whose variables no name of the user's can reach or hide. Errors in it point at `$at`.
macro_rules! code {
    (at $at:expr => $($tokens:tt)*) => {{
        let span = proc_macro2::Span::mixed_site().located_at($at);
        quote::quote_spanned!(span=> $($tokens)*)
    }};
    ($($tokens:tt)*) => {
        code!(at proc_macro2::Span::call_site() => $($tokens)*)
    };
}
use code;

struct Expansion<'a> {
    function: &'a Function,
    operations: &'a [Operation],
    root: TokenStream,
}

pub(crate) fn expand(mut function: Function, operations: &[Operation]) -> Result<TokenStream> {
    let uses_arguments = |it: &Operation| matches!(it.key, Key::Arguments { .. });
    let mut statements = function.take_statements();
    let mut copies = TokenStream::new();
    if operations.iter().any(uses_arguments) {
        function.name_patterns();
        let unpacked;
        (copies, unpacked) = patterns(&function, operations);
        statements = code!(#unpacked #statements);
    }
    for list in operations.iter().filter_map(|it| it.list) {
        function.allow_unused_mut(list);
    }
    let mut roots = operations.iter().map(|it| &it.options);
    let options = roots.find(|it| it.get("crate").is_some());
    let expansion = Expansion {
        function: &function,
        operations,
        root: options.unwrap_or(&operations[0].options).crate_path(),
    };
    let body = expansion.body(&statements)?;
    Ok(function.with_statements(code!(#copies #body)))
}

/// The key needs each argument whole, so patterns move into the body. An option that uses a
/// pattern's variables gets them from a copy. Returns the copies, and the body's statements.
fn patterns(function: &Function, operations: &[Operation]) -> (TokenStream, TokenStream) {
    let (mut copies, mut unpacked) = (TokenStream::new(), TokenStream::new());
    for argument in &function.arguments {
        let (whole, Some(pattern)) = (&argument.whole, &argument.pattern) else {
            continue;
        };
        let mut values = operations.iter().flat_map(|it| it.options.values());
        let is_in = |value: &Expr, name: &Ident| mention(value, &name.to_string()).is_some();
        if values.any(|value| argument.bindings.iter().any(|name| is_in(value, name))) {
            copies.extend(code! {
                #[allow(unused_variables, unused_mut)]
                let #pattern = ::core::clone::Clone::clone(&#whole);
            });
            unpacked.extend(code!(#[allow(unused_variables)]));
        }
        unpacked.extend(code!(let #pattern = #whole;));
    }
    (copies, unpacked)
}

impl Expansion<'_> {
    fn body(&self, statements: &TokenStream) -> Result<TokenStream> {
        let shape = self.shape()?;
        let private_caches = self.private_caches()?;
        let (mut early, mut late) = (Vec::new(), Vec::new());
        for kind in [Kind::Put, Kind::Evict] {
            let operations = self.operations.iter().enumerate();
            for (index, operation) in operations.filter(|(_, it)| it.kind == kind) {
                let writes = if operation.is_early() {
                    &mut early
                } else {
                    &mut late
                };
                writes.push(self.write(index, operation));
            }
        }
        let plans = early.iter().chain(&late).map(|it| &it.plan);
        let guards = late.iter().map(|it| &it.guard);
        let [early, late] = [&early, &late].map(|writes| {
            let actions = writes.iter().map(|it| &it.action);
            let handlers = writes.iter().map(|it| &it.on_error);
            code!(#(#actions)* #(#handlers)*)
        });
        let call = self.call(statements);
        let value = match self.list_reader()? {
            Some((index, list)) => self.read_each_or_call(index, list, &call),
            None => self.read_or_call(&call),
        };
        let library = self.library(Span::call_site());
        Ok(code! {
            #shape
            #private_caches
            let __on = #library::caching_is_on();
            #(#plans)*
            #early
            #(#guards)*
            let __value = #value;
            #late
            __shape.success(__value)
        })
    }

    /// Declares `__shape`, which tells a success from a failure.
    fn shape(&self) -> Result<TokenStream> {
        let written = &self.function.output;
        let (output, opaque) = without_impl_trait(written);
        let (at, library) = (written.span(), self.library(written.span()));
        let stores = self.operations.iter().any(|it| it.kind != Kind::Evict);
        if let (true, Some(span)) = (stores, opaque) {
            let problem = "an `impl Trait` cannot be cached; return a named type that is `Clone`, \
                           such as a `Vec` or an `Arc<dyn Trait + Send + Sync>`";
            return Err(Error::new(span, problem));
        }
        let shape = match output {
            Type::Infer(_) => code!(#library::Plain::new()),
            _ => code!(#library::Returns::<#output>::new().shape()),
        };
        let stores_result = |it: &Operation| {
            it.kind == Kind::Cacheable && it.list.is_none()
                || it.kind == Kind::Put && it.options.get("value").is_none()
        };
        let check = (self.operations.iter().any(stores_result))
            .then(|| code!(at at => #library::check_value(__shape.value());));
        Ok(code!(let __shape = #shape; #check))
    }

    /// Runs the user's statements, with their own `return` and `?`.
    fn call(&self, statements: &TokenStream) -> TokenStream {
        if self.function.style == Style::Sync {
            return code!(__shape.call(|| { #statements }));
        }
        let unless = self.operations.iter();
        let unless = unless.filter_map(|it| it.options.value("unless"));
        let capture = self.capture(unless.chain(self.late_expressions()));
        code! {
            async #capture {
                // An async block cannot declare its type, which coercions in it need.
                if let ::core::option::Option::Some(__never) = __shape.never() {
                    return __never;
                }
                #statements
            }.await
        }
    }

    /// An async block takes the arguments with it, unless a `later` expression needs them. To
    /// borrow them would make the future's `Send` depend on their `Sync`.
    fn capture<'e>(&self, mut later: impl Iterator<Item = &'e Expr>) -> Option<TokenStream> {
        let is_free = later.all(|value| self.function.variable_in(value).is_none());
        is_free.then(|| code!(move))
    }

    /// What puts and evictions evaluate after the call.
    fn late_expressions(&self) -> impl Iterator<Item = &Expr> {
        let writes = self.operations.iter();
        writes
            .filter(|it| it.kind != Kind::Cacheable)
            .flat_map(|it| {
                let [key, tags, condition, value] =
                    ["key", "tags", "condition", "value"].map(|name| it.options.value(name));
                let values = [key.filter(|_| it.list.is_none()), tags, condition, value];
                let values = values.into_iter().flatten();
                values
                    .filter(|value| uses_result(value, self.function))
                    .chain(it.options.value("unless"))
                    .chain(it.options.value("on_error"))
            })
    }

    /// Evaluates `then(expression)` with `result`, or a closure's parameter, borrowing `__value`.
    fn on_result(&self, value: &Expr, then: impl FnOnce(&Expr) -> TokenStream) -> TokenStream {
        let (binding, inner) = match value {
            Expr::Closure(closure) => (Some(closure.inputs.to_token_stream()), &*closure.body),
            _ => {
                let name = mention(value, "result").map(|span| Ident::new("result", span));
                (name.map(ToTokens::into_token_stream), value)
            }
        };
        let binding = binding.map(|binding| code!(let #binding = &__value;));
        let inner = then(inner);
        code!({ #binding #inner })
    }

    /// `name(arguments)`, or its awaited twin.
    fn method(&self, name: &str, arguments: &TokenStream) -> TokenStream {
        if self.function.style == Style::Sync {
            let name = format_ident!("{name}");
            return code!(#name(#arguments));
        }
        let name = format_ident!("{name}_async");
        code!(#name(#arguments).await)
    }

    /// The path of the supporting code, placed so that errors in a call to it point `at` the cause.
    fn library(&self, at: Span) -> TokenStream {
        let root = self.root.clone().into_iter().map(|mut token| {
            token.set_span(Span::mixed_site().located_at(at));
            token
        });
        let is_macro_made = self.root.to_string().starts_with('$');
        let root = match is_macro_made {
            true => self.root.clone(),
            false => root.collect(),
        };
        code!(at at => #root::__private)
    }
}

/// A variable that belongs to the operation at `index`.
fn local(name: &str, index: usize) -> Ident {
    format_ident!("__{name}{index}", span = Span::mixed_site())
}

/// The test of a `condition` or an `unless`.
fn test(value: &Expr) -> TokenStream {
    code! { at value.span() =>
        {
            let __holds: ::core::primitive::bool = #value;
            __holds
        }
    }
}
