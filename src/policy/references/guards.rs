//! The names that a route reads or forces, and every other name that some app takes for one.
//!
//! A name is compared *folded*: without case and punctuation, and joined with those above it. So
//! `issue[project_id]`, `Issue.ProjectId` and `{"issue": {"project-id": …}}` are all one name, which
//! only its declared spelling, at its declared place, may have.

use super::pointer::{Pointer, Step};
use super::reference::{Place, ReferencesDraft};

#[derive(Debug, Default)]
pub(super) struct Guards {
    pub query: Node,
    pub body: Node,
    /// Each guarded name and each name above one, folded, with the place that it leads to.
    names: Vec<(String, Place)>,
    /// The inner names of pointers such as `/issue/project_id`.
    inner: Vec<Inner>,
}

#[derive(Debug)]
pub(super) struct Inner {
    folded: String,
    pub outer: String,
    pub place: Place,
}

#[derive(Debug, Default)]
pub(super) struct Node {
    pub folded: String,
    members: Vec<(String, Node)>,
    pub each: Option<Box<Node>>,
    /// Positions in the list of references.
    pub references: Vec<usize>,
    pub is_forced: bool,
    /// One that is at this node or below it. Only a root has none.
    pub place: Option<Place>,
}

/// Where a reader stands among the guarded names.
#[derive(Clone, Copy)]
pub(super) enum Cursor<'g> {
    On(&'g Node),
    /// Off the declared places, but what leads here folds to the start of a guarded name.
    Near(&'g str),
    Away,
}

impl Node {
    pub fn has_members(&self) -> bool {
        !self.members.is_empty() || self.place.is_none()
    }

    pub fn holds_a_value(&self) -> bool {
        self.is_forced || !self.references.is_empty()
    }
}

impl Guards {
    pub fn new(declared: &ReferencesDraft) -> Self {
        let mut guards = Self::default();
        for (index, reference) in declared.list.iter().enumerate() {
            if let Some(node) = guards.add(&reference.place) {
                node.references.push(index);
            }
        }
        for (name, _) in &declared.force {
            if let Some(node) = guards.add(&Place::Query(name.clone())) {
                node.is_forced = true;
            }
        }
        guards
    }

    fn add(&mut self, place: &Place) -> Option<&mut Node> {
        let (mut node, Pointer(steps)) = match place {
            Place::Query(name) => (&mut self.query, Pointer::of_parameter(name)),
            Place::Body(pointer) => (&mut self.body, pointer.clone()),
            Place::Path(..) | Place::Header(_) => return None,
        };
        // A bare `id` is too common to be taken for that of what is around it.
        if let (Place::Body(_), [Step::Member(outer), Step::Member(inner), ..]) =
            (place, &steps[..])
            && !fold(inner).eq("id".chars())
        {
            let (folded, outer, place) = (fold(inner).collect(), outer.clone(), place.clone());
            self.inner.push(Inner { folded, outer, place });
        }
        for step in steps {
            let mut folded = node.folded.clone();
            node = match step {
                Step::Each => node.each.get_or_insert_default(),
                Step::Member(name) => {
                    folded.extend(fold(&name));
                    let known = node.members.iter().position(|(known, _)| *known == name);
                    let at = known.unwrap_or(node.members.len());
                    node.members.extend(known.is_none().then(|| (name, Node::default())));
                    &mut node.members[at].1
                }
            };
            if self.names.iter().all(|(known, _)| *known != folded) {
                self.names.push((folded.clone(), place.clone()));
            }
            (node.folded, node.place) = (folded, Some(place.clone()));
        }
        Some(node)
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Goes into the member `name`. It fails with the place that an app could take that for.
    pub fn enter<'g>(&'g self, from: Cursor<'g>, name: &str) -> Result<Cursor<'g>, &'g Place> {
        let so_far = match from {
            Cursor::On(node) => match node.members.iter().find(|(known, _)| known == name) {
                Some((_, member)) => return Ok(Cursor::On(member)),
                None => &node.folded,
            },
            Cursor::Near(so_far) => so_far,
            Cursor::Away => return Ok(Cursor::Away),
        };
        let mut next = Cursor::Away;
        for (folded, place) in &self.names {
            // An empty `String` points at no memory, and comparing with it stalls some CPUs.
            let rest =
                if so_far.is_empty() { Some(&**folded) } else { folded.strip_prefix(so_far) };
            let Some(rest) = rest.filter(|it| !it.is_empty()) else { continue };
            // JavaScript finds a missing member in the prototype, which a merge can set.
            let name = if name == "__proto__" { "" } else { name };
            match left_of(rest, name) {
                Some("") => return Err(place),
                Some(left) => next = Cursor::Near(&folded[..folded.len() - left.len()]),
                None => {}
            }
        }
        Ok(next)
    }

    /// The pointer whose inner name this is. Rails moves such a member into the outer one.
    pub fn as_inner(&self, name: &str) -> impl Iterator<Item = &Inner> {
        self.inner.iter().filter(move |inner| left_of(&inner.folded, name) == Some(""))
    }
}

/// Through upper case, since to Java and Go `ı`, `ſ` and the Kelvin sign are ASCII letters.
pub fn fold(name: &str) -> impl Iterator<Item = char> {
    name.chars().flat_map(fold_letter)
}

fn fold_letter(letter: char) -> impl Iterator<Item = char> {
    letter.to_uppercase().flat_map(char::to_lowercase).filter(|it| it.is_alphanumeric())
}

/// What is left of `folded` once `name` has spelled its start. A name that spells it all may go on
/// behind a mark at which apps split or cut names.
fn left_of<'f>(mut folded: &'f str, name: &str) -> Option<&'f str> {
    for letter in name.chars() {
        match letter {
            '[' | ']' | '.' | '\0' if folded.is_empty() => break,
            _ if letter.is_ascii_alphanumeric() => {
                folded = folded.strip_prefix(letter.to_ascii_lowercase())?
            }
            _ => folded = fold_letter(letter).try_fold(folded, |rest, it| rest.strip_prefix(it))?,
        }
    }
    Some(folded)
}
