//! Why a request was not served in full.

use crate::endpoints::Problem;
use crate::policy::Denial;
use crate::transport::ClientError;

pub enum Failure {
    Refused(Problem),
    /// It was refused, and a page has already told the client so.
    Shown(Problem),
    ClientGone,
    /// Its access was taken away while it ran.
    Ended(Denial),
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem)
    }
}

impl From<Denial> for Failure {
    fn from(denial: Denial) -> Self {
        Self::Refused(denial.into())
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Gone => Self::ClientGone,
            ClientError::Invalid(error) => Self::Refused(error.into()),
        }
    }
}
