//! A plain file's length in bytes.

use super::channel::Channel;
use super::plain::Plain;
use super::{Format, PageFile};
use crate::error::{Error, Result};

/// The right to change the length of a plain file by bytes.
pub(crate) struct Length<'a> {
    file: &'a Plain,
    channel: &'a Channel,
}

impl PageFile {
    fn plain(&self) -> Result<&Plain> {
        match &self.format {
            Format::Plain(file) => Ok(file),
            Format::Checked(_) => Err(Error::WrongLayout {
                file: self.id(),
                reason: "only a plain file is addressed by bytes: use its pages instead",
            }),
        }
    }

    pub(crate) fn byte_len(&self) -> Result<u64> {
        self.plain().map(Plain::len)
    }

    /// From now on, writing a partial last page keeps the length as it is.
    pub(crate) fn change_by_bytes(&self) -> Result<Length<'_>> {
        let (file, channel) = (self.plain()?, &self.channel);
        self.check_writable()?;
        file.keep_exact_length();
        Ok(Length { file, channel })
    }

    /// Gives the storage the length that the file has, without a sync.
    pub(crate) fn flush_length(&self) -> Result<()> {
        match &self.format {
            Format::Plain(file) => file.flush_length(&self.channel),
            Format::Checked(_) => Ok(()),
        }
    }
}

impl Length<'_> {
    /// Makes the length at least `end`. The caller has the write latch of the byte before it.
    pub(crate) fn extend_to(&self, end: u64) {
        self.file.extend_to(end);
    }

    /// Moves the end within the last page, which the caller has latched and which is not being
    /// written. False if `len` does not lie in the last page.
    pub(crate) fn set_in_last_page(&self, len: u64) -> Result<bool> {
        self.file.set_len_in_last_page(self.channel, len)
    }
}
