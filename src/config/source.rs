//! The file being read: for errors with a line, and for paths that start at its folder.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;

use crate::input::Document;
use crate::string_types::{Invalid, invalid};
use crate::time::Span;

pub struct Source {
    pub document: Document,
    pub folder: PathBuf,
    files: RefCell<Vec<PathBuf>>,
    warnings: RefCell<Vec<String>>,
}

impl Source {
    pub fn new(mut document: Document, folder: &Path) -> Self {
        let warnings = std::mem::take(&mut document.warnings).into();
        Self { document, folder: folder.into(), files: RefCell::default(), warnings }
    }

    /// For a setting that loads, but does not do all that it says.
    pub fn warn<T>(&self, at: &Spanned<T>, message: impl std::fmt::Display) {
        self.warnings.borrow_mut().push(self.error(at, message).0);
    }

    /// A warning that belongs to no one line.
    pub fn note(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    /// Those that [`Self::file`] was asked for.
    pub fn files(&self) -> Vec<PathBuf> {
        self.files.take()
    }

    /// Where a file that the configuration names is.
    pub fn file(&self, path: &Path) -> PathBuf {
        let path = self.folder.join(path);
        self.files.borrow_mut().push(path.clone());
        path
    }

    pub fn error<T>(&self, at: &Spanned<T>, message: impl std::fmt::Display) -> Invalid {
        self.document.error(&at.span(), message)
    }

    /// Checks a value, and gives any error the value's line.
    pub fn at<T, U>(
        &self,
        value: Spanned<T>,
        check: impl FnOnce(T) -> Result<U, Invalid>,
    ) -> Result<U, Invalid> {
        let span = value.span();
        check(value.into_inner()).map_err(|error| self.document.error(&span, error))
    }

    /// As [`Self::at`], for a key that may be left out.
    pub fn optional<T, U>(
        &self,
        value: Option<Spanned<T>>,
        check: impl FnOnce(T) -> Result<U, Invalid>,
    ) -> Result<Option<U>, Invalid> {
        value.map(|value| self.at(value, check)).transpose()
    }

    pub fn at_least(
        &self,
        value: Option<Spanned<Span>>,
        least: Duration,
    ) -> Result<Option<Duration>, Invalid> {
        self.optional(value, |Span(length)| match length >= least {
            true => Ok(length),
            false => Err(invalid!("it must be at least {}", Span(least))),
        })
    }
}
