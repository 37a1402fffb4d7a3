//! The value of `tags = ..`: a text, or any iterator of texts.

/// `Form` keeps the impls apart.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a tag",
    label = "expected text, or an iterator of texts",
    note = "to make a tag of a number, write `format!(\"user:{{id}}\")`"
)]
pub trait Tags<Form> {
    fn into_tags(self) -> Vec<String>;
}

pub enum One {}
pub enum Many {}

#[diagnostic::do_not_recommend]
impl<T: AsRef<str>> Tags<One> for T {
    fn into_tags(self) -> Vec<String> {
        vec![self.as_ref().to_owned()]
    }
}

#[diagnostic::do_not_recommend]
impl<I: IntoIterator<Item: AsRef<str>>> Tags<Many> for I {
    fn into_tags(self) -> Vec<String> {
        self.into_iter().map(|it| it.as_ref().to_owned()).collect()
    }
}

pub fn tags<Form>(tags: impl Tags<Form>) -> Vec<String> {
    tags.into_tags()
}
