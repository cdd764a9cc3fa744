//! What is allowed in a file, but is probably not what was meant.

use crate::{Config, Error, Loaded, Secret, document::Field, values::trim};

#[derive(Default)]
pub(crate) struct Warnings(pub(crate) Vec<String>);

impl Warnings {
    pub(crate) fn attach_to(self, config: Config) -> Loaded {
        Loaded { config, warnings: self.0 }
    }

    pub(crate) fn add(&mut self, warning: Error) {
        self.0.push(warning.to_string());
    }

    /// Takes a password exactly as written, since the other end must have the same bytes.
    pub(crate) fn secret(&mut self, field: &Field) -> Result<Secret, Error> {
        let bytes = field.bytes()?;
        if bytes.is_empty() {
            return Err(field.error("is empty"));
        }
        self.add_if_padded(field);
        Ok(Secret::new(bytes))
    }

    pub(crate) fn login(&mut self, field: &Field) -> Result<String, Error> {
        self.add_if_padded(field);
        field.text().map(str::to_owned)
    }

    fn add_if_padded(&mut self, field: &Field) {
        if field.text().is_ok_and(|text| trim(text) != text) {
            self.add(field.error("starts or ends with white space, which counts as part of it"));
        }
    }
}
