//! Picks tables, rows and columns by the words of the command line.

pub struct Choice(Vec<String>);

impl Choice {
    pub fn from_args() -> Self {
        Self(std::env::args().skip(1).collect())
    }

    pub fn names(&self, name: &str) -> bool {
        self.0.iter().any(|word| word == name)
    }

    /// Those of `all` that are named, or all if none is.
    pub fn among<T>(&self, all: impl IntoIterator<Item = T>, name: impl Fn(&T) -> &str) -> Vec<T> {
        let (named, others): (Vec<_>, _) = all.into_iter().partition(|one| self.names(name(one)));
        if named.is_empty() { others } else { named }
    }
}
