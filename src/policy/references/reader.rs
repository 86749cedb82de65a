//! Gathers the values that one request gives for a route's references.

use smallvec::SmallVec;

use super::References;
use super::guards::Node;
use super::reference::Place;
use crate::directory::BoardId;
use crate::policy::Denial;

const MAX_VALUES: usize = 100;
/// Of a name or a value as it was written, before it is decoded into a copy.
pub(super) const MAX_WRITTEN: usize = 4096;

/// Most requests name one or two boards, and these then need no allocation.
pub type Few<T> = SmallVec<[T; 2]>;

#[derive(Debug, Clone, PartialEq)]
pub struct Value {
    /// Its position in the list of references.
    pub reference: usize,
    /// Whether it counts for `board`.
    pub is_board: bool,
    pub text: Box<str>,
}

pub struct Reader<'r> {
    pub(super) references: &'r References,
    method: &'r str,
    values: Few<Value>,
    sightings: Few<Sighting<'r>>,
}

/// That a guarded name was given, and how.
#[derive(Clone, Copy)]
pub(super) struct Sighting<'r> {
    pub node: &'r Node,
    /// As an item of a list, of which no app takes just the first or the last.
    pub is_item: bool,
    pub is_blank: bool,
}

impl<'r> Reader<'r> {
    pub fn new(references: &'r References, method: &'r str) -> Self {
        Self { references, method, values: Few::new(), sightings: Few::new() }
    }

    /// Those of `board` first, in the order of the references.
    pub fn finish(mut self) -> Few<Value> {
        self.values.sort_by_key(|value| (!value.is_board, value.reference));
        self.values
    }

    pub fn has_board(&self) -> bool {
        self.values.iter().any(|value| value.is_board)
    }

    /// Whether the body leaves the name of this query parameter blank, and so could undo a `fill`.
    pub fn is_blank_in_body(&self, name: &str) -> bool {
        self.sightings.iter().any(|Sighting { node, .. }| {
            matches!(node.place, Some(Place::Body(_)))
                && super::guards::fold(name).eq(node.folded.chars())
        })
    }

    pub fn add(&mut self, index: usize, text: &str) -> Result<(), Denial> {
        let reference = &self.references.list()[index];
        let is_header = matches!(reference.place, Place::Header(_));
        for piece in text.split(|letter| Some(letter) == reference.separator) {
            let piece = if is_header { piece.trim_ascii() } else { piece };
            if piece.is_empty() {
                continue;
            }
            let piece = match &reference.pattern {
                None => piece,
                Some(pattern) => pattern.id_in(piece).ok_or_else(|| {
                    fault(format_args!(
                        "{} does not have the form that this route takes",
                        reference.place
                    ))
                })?,
            };
            let is_id = || !piece.contains(char::is_control) && piece.parse::<BoardId>().is_ok();
            if reference.via.is_none() && !matches!(reference.place, Place::Path(..)) && !is_id() {
                return Err(fault(format_args!(
                    "{} must be an id of at most 255 characters, with no space around it and no control character",
                    reference.place
                )));
            }
            if self.values.len() == MAX_VALUES {
                return Err(fault(format_args!(
                    "a request may name at most {MAX_VALUES} boards and objects; {} goes past that",
                    reference.place
                )));
            }
            self.values.push(Value {
                reference: index,
                is_board: reference.is_board_for(self.method),
                text: piece.into(),
            });
        }
        Ok(())
    }

    /// Takes the value at a declared place. `may_repeat` is whether the place is that of a list.
    pub(super) fn sight(
        &mut self,
        new: Sighting<'r>,
        text: &str,
        may_repeat: bool,
    ) -> Result<(), Denial> {
        let mut is_known = false;
        for old in self.sightings.iter().filter(|old| old.node.folded == new.node.folded) {
            let is_same_place = std::ptr::eq(old.node, new.node);
            if is_same_place && (!may_repeat || old.is_item != new.is_item) {
                return Err(at(
                    new.node,
                    if may_repeat {
                        "is given both with and without brackets"
                    } else {
                        "is given more than once"
                    },
                ));
            }
            // An app that takes the blank one would see no board at all.
            if old.is_blank != new.is_blank && !(is_same_place && new.is_item) {
                return Err(at(new.node, "is given twice, once with no value"));
            }
            is_known |= is_same_place && old.is_blank == new.is_blank;
        }
        if !is_known {
            self.sightings.push(new);
        }
        new.node.references.iter().try_for_each(|index| self.add(*index, text))
    }
}

pub(super) fn fault(message: impl std::fmt::Display) -> Denial {
    Denial::BadParameter(message.to_string().into())
}

pub(super) fn at(node: &Node, trouble: &str) -> Denial {
    match &node.place {
        Some(place) => fault(format_args!("{place} {trouble}")),
        None => fault(format_args!("the body {trouble}")),
    }
}

pub(super) fn mistakable(source: &str, name: &str, place: &Place) -> Denial {
    fault(format_args!(
        "the app could take {} in the {source} for {place}; send that only at its own place, and spelled so",
        shown(name)
    ))
}

pub(super) fn unlisted(source: &str, name: &str) -> Denial {
    fault(format_args!("{} in the {source} is not among this route's fields", shown(name)))
}

/// Frameworks run the method that such a member names.
pub(super) fn check_no_method(name: &str) -> Result<(), Denial> {
    let rest = name.trim_start_matches(' ').strip_prefix(['_', '.']);
    let word = rest.and_then(|rest| rest.split(['[', '\0']).next());
    match word.is_some_and(|word| word.eq_ignore_ascii_case("method")) {
        true => Err(fault("_method in the body names another method; send that method instead")),
        false => Ok(()),
    }
}

/// A long name could be a secret, and would fill the log.
fn shown(name: &str) -> String {
    if name.len() <= 100 { format!("{name:?}") } else { "a long name".into() }
}
