//! Route patterns as a tree of segments, one for each host.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::PathPattern;
use super::affixes::Affixes;
use super::pattern::Part;

/// A segment to search by.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    /// In the form that the tree's literals have.
    pub loose: &'a str,
    pub raw: &'a str,
}

#[derive(Default)]
pub(super) struct Tree {
    by_host: HashMap<String, Node>,
    /// For `*.example.com`, by `example.com`.
    by_parent_domain: HashMap<String, Node>,
    any_host: Node,
}

#[derive(Default)]
struct Node {
    literals: HashMap<String, Node>,
    /// The highest rank first.
    affixed: Vec<(Affixes, Node)>,
    parameter: Option<Box<Node>>,
    /// The patterns that end at this node.
    exact: Vec<usize>,
    wildcard: Vec<usize>,
}

impl Tree {
    pub fn insert(
        &mut self,
        host: Option<&str>,
        path: &PathPattern,
        key: fn(&str) -> String,
        index: usize,
    ) {
        let root = match host.map(|host| (host, host.strip_prefix("*."))) {
            Some((_, Some(parent))) => self.by_parent_domain.entry(parent.into()).or_default(),
            Some((host, None)) => self.by_host.entry(host.into()).or_default(),
            None => &mut self.any_host,
        };
        let node = path.parts.iter().fold(root, |node, part| match part {
            Part::Literal(literal) => node.literals.entry(key(literal)).or_default(),
            Part::Parameter(_, around) if around.is_empty() => {
                node.parameter.get_or_insert_default()
            }
            Part::Parameter(_, around) => node.affixed_child(around.to_lowercase()),
        });
        if path.open { &mut node.wildcard } else { &mut node.exact }.push(index);
    }

    /// An exact host beats a wildcard host, which beats none.
    pub fn search<'a>(
        &self,
        host: &str,
        path: impl Iterator<Item = Key<'a>> + Clone,
    ) -> Option<&[usize]> {
        let parent = || {
            let (label, parent) =
                (!self.by_parent_domain.is_empty()).then(|| host.split_once('.'))??;
            self.by_parent_domain.get(parent).filter(|_| !label.is_empty())
        };
        let for_host = self.by_host.get(host).and_then(|root| root.search(path.clone()));
        for_host.or_else(|| parent()?.search(path.clone())).or_else(|| self.any_host.search(path))
    }
}

impl Node {
    fn affixed_child(&mut self, around: Affixes) -> &mut Self {
        let at = self.affixed.iter().position(|(known, _)| *known == around).unwrap_or_else(|| {
            let at = self
                .affixed
                .partition_point(|(known, _)| Reverse(known.rank()) <= Reverse(around.rank()));
            self.affixed.insert(at, (around, Self::default()));
            at
        });
        &mut self.affixed[at].1
    }

    /// From the left: a literal, then a parameter with text around it, a bare one, and a wildcard.
    fn search<'a>(&self, mut path: impl Iterator<Item = Key<'a>> + Clone) -> Option<&[usize]> {
        let wildcard = (!self.wildcard.is_empty()).then_some(&*self.wildcard);
        let Some(segment) = path.next() else {
            return if self.exact.is_empty() { wildcard } else { Some(&self.exact) };
        };
        let literal = self.literals.get(segment.loose).and_then(|next| next.search(path.clone()));
        let affixed = || {
            let mut fitting = self.affixed.iter().filter(|(around, _)| around.may_fit(segment.raw));
            fitting.find_map(|(_, next)| next.search(path.clone()))
        };
        literal.or_else(affixed).or_else(|| self.parameter.as_ref()?.search(path)).or(wildcard)
    }
}
