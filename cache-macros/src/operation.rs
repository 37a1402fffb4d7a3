//! One attribute with its defaults applied: which caches, which key, and when.
//!
//! Every rule that keeps instances and instantiations from sharing results is decided here.

use proc_macro2::{Ident, Span};
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{Error, Expr, Result};

use crate::function::Function;
use crate::kind::Kind;
use crate::mentions::{mention, names_a_parameter};
use crate::options::{Options, PRIVATE};

pub(crate) struct Operation {
    pub(crate) kind: Kind,
    pub(crate) span: Span,
    pub(crate) options: Options,
    pub(crate) target: Target,
    pub(crate) key: Key,
    /// The position of the argument that is a list of ids, each with an entry of its own.
    pub(crate) list: Option<usize>,
    /// Whether each instantiation of a generic `impl` would make the same keys, perhaps for one cache.
    /// The attribute cannot see the `impl`, so this is checked when the function runs.
    pub(crate) needs_one_instantiation: bool,
}

pub(crate) enum Target {
    Private,
    Named {
        names: Vec<Expr>,
        manager: Option<Box<Expr>>,
    },
    Given(Vec<Expr>),
    Resolver(Box<Expr>),
}

pub(crate) enum Key {
    Arguments {
        receiver: Receiver,
        generator: Option<Box<Expr>>,
    },
    Written(Box<Expr>),
    Tags(Box<Expr>),
    AllEntries,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Receiver {
    InKey,
    LeftOut,
}

impl Operation {
    pub(crate) fn new(
        kind: Kind,
        span: Span,
        own: Options,
        defaults: &Options,
        function: &Function,
    ) -> Result<Self> {
        let for_names = own.get("manager").or(own.get("serializable")).cloned();
        let options = own.or(defaults);
        let target = Target::new(&options);
        if let (Some(setting), None) = (for_names, options.get("name")) {
            let problem = format!(
                "`{}` is for a manager's cache, which needs its name; add `name = \"..\"`",
                setting.name
            );
            return Err(Error::new(setting.name.span(), problem));
        }
        let source = target.to_token_stream();
        let receiver = match function.receiver {
            Some(_) if !options.is_on("ignore_self") && mention(&source, "self").is_none() => {
                Receiver::InKey
            }
            _ => Receiver::LeftOut,
        };
        let key = match (options.value("key"), options.value("tags")) {
            _ if options.is_on("all_entries") => Key::AllEntries,
            (_, Some(tags)) => Key::Tags(tags.clone().into()),
            (Some(written), None) => Key::Written(written.clone().into()),
            (None, None) => Key::Arguments {
                receiver,
                generator: options.value("key_generator").cloned().map(Box::new),
            },
        };
        let list = options.value("each");
        let list = list.map(|list| list_of_ids(list, &key, function));
        let mut operation = Self {
            list: list.transpose()?,
            kind,
            span,
            options,
            target,
            key,
            needs_one_instantiation: false,
        };
        operation.check_timing(function)?;
        operation.check_key(function, receiver)?;
        operation.separate_instantiations(function, receiver)?;
        Ok(operation)
    }

    fn check_key(&self, function: &Function, receiver: Receiver) -> Result<()> {
        let needs_self = self.kind != Kind::Evict && receiver == Receiver::InKey;
        let conditional = function.arguments.iter().find(|it| it.is_conditional);
        match (&self.key, conditional) {
            (Key::Written(key), _) if needs_self && mention(key, "self").is_none() => {
                let problem = "neither this key nor the cache depends on `self`, so all instances \
                               would share results; put what tells them apart in the key \
                               (`key = (self.id, ..)`), take the cache from `self` \
                               (`cache = self.cache`), or add `ignore_self` if they should share";
                Err(Error::new_spanned(key, problem))
            }
            (Key::Arguments { .. }, Some(argument)) => {
                let problem = "an argument under `#[cfg]` cannot be part of the default key; \
                               write `key = ..`";
                Err(Error::new(argument.whole.span(), problem))
            }
            _ => Ok(()),
        }
    }

    /// A private cache is one for each instantiation. With any other, the key or the choice of the
    /// cache must depend on each generic parameter.
    fn separate_instantiations(&mut self, function: &Function, receiver: Receiver) -> Result<()> {
        let is_private = matches!(self.target, Target::Private);
        if self.kind == Kind::Evict || is_private || self.options.is_on("ignore_generics") {
            return Ok(());
        }
        let (target, key) = (&self.target, self.options.value("key"));
        if let Some(span) = function.parameter_missing_from(&quote!(#target, #key)) {
            let problem = "the instantiations of this generic function would share one cache and \
                           its results; use a private cache, write a `key` that tells them apart \
                           (`key = (TypeId::of::<T>(), id)`), or add `ignore_generics` if they \
                           should share";
            return Err(Error::new(span, problem));
        }
        let is_named = matches!(target, Target::Named { .. });
        let is_global =
            function.variable_in(target).is_none() && target.expressions().all(is_fixed);
        self.needs_one_instantiation = !function.is_generic()
            && receiver == Receiver::LeftOut
            && (is_named || is_global)
            && mention(&key, "self").is_none()
            && !names_a_parameter(quote!(#key));
        Ok(())
    }

    /// Refuses an expression that uses a variable before there is one.
    fn check_timing(&self, function: &Function) -> Result<()> {
        if matches!(self.target, Target::Private) {
            for setting in PRIVATE.iter().filter_map(|name| self.options.get(name)) {
                if let Some((variable, span)) = function.variable_in(&setting.value) {
                    let problem = format!(
                        "a private cache is built once for all calls, so `{}` cannot use \
                         `{variable}`; use a constant, or supply a cache with `cache = ..`",
                        setting.name
                    );
                    return Err(Error::new(span, problem));
                }
            }
        }
        let mend = match self.kind {
            Kind::Cacheable => "to judge the result, use `unless`",
            Kind::Evict if self.is_early() => "remove `before_invocation`",
            _ => return Ok(()),
        };
        // With a list, a closure in `key` takes an id.
        let key = self.list.is_none().then_some("key");
        for name in key.into_iter().chain(["tags", "condition"]) {
            let value = self.options.value(name);
            if let Some(value) = value.filter(|value| uses_result(value, function)) {
                let problem =
                    format!("`{name}` is needed before the call, so it has no `result`; {mend}");
                let span = mention(value, "result").unwrap_or_else(|| value.span());
                return Err(Error::new(span, problem));
            }
        }
        Ok(())
    }

    pub(crate) fn is_early(&self) -> bool {
        self.options.is_on("before_invocation")
    }
}

/// The position of the argument that `each` names.
fn list_of_ids(list: &Expr, key: &Key, function: &Function) -> Result<usize> {
    let name = list.to_token_stream().to_string();
    let mut arguments = function.arguments.iter();
    let Some(position) = arguments.position(|it| it.pattern.is_none() && it.whole == name) else {
        let problem = "`each` names the argument that is a list of ids, as in `each = ids`";
        return Err(Error::new_spanned(list, problem));
    };
    match key {
        Key::Tags(_) | Key::AllEntries => {
            let problem = "`each` evicts by key, so it goes with neither `tags` nor `all_entries`; \
                           remove one";
            Err(Error::new_spanned(list, problem))
        }
        Key::Written(key) if !matches!(&**key, Expr::Closure(it) if it.inputs.len() == 1) => {
            let problem = "with `each`, every id has a key of its own; write a closure of the id, \
                           as in `key = |id| (tenant, id)`";
            Err(Error::new_spanned(key, problem))
        }
        Key::Written(_) | Key::Arguments { .. } => Ok(position),
    }
}

/// Whether a `key`, `condition` or `value` needs the result. An argument named `result` keeps its
/// name, and a closure then reaches the result.
pub(crate) fn uses_result(value: &Expr, function: &Function) -> bool {
    let is_argument = function.names().iter().any(|name| name == "result");
    matches!(value, Expr::Closure(_)) || !is_argument && mention(value, "result").is_some()
}

/// Whether `value` is surely the same in each instantiation: a literal, a static or a plain call.
fn is_fixed(value: &Expr) -> bool {
    match value {
        Expr::Lit(_) => true,
        Expr::Path(named) => {
            let segments = &named.path.segments;
            let mut owners = segments.iter().rev().skip(1);
            named.qself.is_none()
                && segments.iter().all(|it| it.arguments.is_none())
                && !owners.any(|it| is_capitalised(&it.ident))
        }
        Expr::Call(call) => is_fixed(&call.func) && call.args.is_empty(),
        Expr::MethodCall(call) => {
            is_fixed(&call.receiver) && call.args.is_empty() && call.turbofish.is_none()
        }
        Expr::Field(field) => is_fixed(&field.base),
        Expr::Reference(reference) => is_fixed(&reference.expr),
        Expr::Unary(unary) => is_fixed(&unary.expr),
        _ => false,
    }
}

fn is_capitalised(name: &Ident) -> bool {
    name.to_string().starts_with(char::is_uppercase)
}

impl Target {
    /// What the user wrote to choose the caches.
    fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let (list, single) = match self {
            Self::Private => (&[][..], None),
            Self::Named { names, manager } => (&names[..], manager.as_deref()),
            Self::Given(caches) => (&caches[..], None),
            Self::Resolver(resolver) => (&[][..], Some(&**resolver)),
        };
        list.iter().chain(single)
    }

    fn new(options: &Options) -> Self {
        let list = |value: &Expr| match value {
            Expr::Array(list) => list.elems.iter().cloned().collect(),
            one => vec![one.clone()],
        };
        if let Some(names) = options.value("name") {
            Self::Named {
                names: list(names),
                manager: options.value("manager").cloned().map(Box::new),
            }
        } else if let Some(caches) = options.value("cache") {
            Self::Given(list(caches))
        } else if let Some(resolver) = options.value("resolver") {
            Self::Resolver(resolver.clone().into())
        } else {
            Self::Private
        }
    }
}

/// The user's expressions, for a search of their variables.
impl ToTokens for Target {
    fn to_tokens(&self, tokens: &mut proc_macro2::TokenStream) {
        let expressions = self.expressions();
        tokens.extend(quote!(#(#expressions,)*));
    }
}
