//! The types of value that keys take. Each reader says what it expected.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use humantime::format_duration;
use ipnet::Ipv4Net;
use pith_controlplane::scope::LINK_LOCAL;
use toml::de::DeValue;

use super::{Result, Value};

/// The loop's clock is no finer.
const SHORTEST: Duration = Duration::from_millis(1);

impl<'a> Value<'a> {
    /// A string, without the spaces around it.
    pub fn text(&self, what: &str) -> Result<&'a str> {
        let text = self.raw().as_str().ok_or_else(|| self.expected(format!("{what} in quotes")))?;
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(self.error("the value is not UTF-8; save the file as UTF-8"));
        }
        Some(text.trim()).filter(|text| !text.is_empty()).ok_or_else(|| self.expected(what))
    }

    /// `true` or `false`.
    pub fn flag(&self) -> Result<bool> {
        self.raw().as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    /// A whole number within `range`.
    pub fn number<T>(&self, range: RangeInclusive<T>) -> Result<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let written = self.raw().as_integer();
        let number = written.and_then(|it| i64::from_str_radix(it.as_str(), it.radix()).ok());
        let number = number.and_then(|number| T::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            let quotes = if self.raw().is_str() { ", without quotes" } else { "" };
            let (least, most) = (range.start(), range.end());
            self.expected(format!("a whole number from {least} to {most}{quotes}"))
        })
    }

    /// One of several words, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let given = self.raw().as_str().unwrap_or_default().trim();
        let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(given));
        chosen.map(|(_, choice)| *choice).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| format!("{word:?}")).collect();
            self.expected(format!("one of {}", words.join(", ")))
        })
    }

    /// A duration from a millisecond to `longest`.
    pub fn duration(&self, longest: Duration) -> Result<Duration> {
        let bare = match self.raw() {
            DeValue::Integer(number) => Some(number.to_string()),
            DeValue::Float(number) => Some(number.to_string()),
            other => other.as_str().filter(|text| text.parse::<f64>().is_ok()).map(String::from),
        };
        if let Some(number) = bare {
            let examples = format!("\"{number}s\" or \"{number}ms\"");
            return Err(self.expected(format!("a duration with its unit, such as {examples}")));
        }
        let what = "a duration such as \"3s\" or \"200ms\"";
        let duration = humantime::parse_duration(&self.text(what)?.to_lowercase());
        match duration.map_err(|_| self.expected(what))? {
            duration if (SHORTEST..=longest).contains(&duration) => Ok(duration),
            _ => Err(self.expected(format!("from 1ms to {}", format_duration(longest)))),
        }
    }

    /// A path, relative to the directory of `file`.
    pub fn path(&self, file: &Path) -> Result<PathBuf> {
        let text = self.text("a path")?;
        if text.contains(char::is_control) {
            return Err(self.expected("a path without control characters"));
        }
        let path = file.parent().unwrap_or(file).join(text);
        std::path::absolute(path).map_err(|error| self.error(error))
    }

    /// The address of one host or router.
    pub fn unicast(&self) -> Result<Ipv4Addr> {
        let what = "a unicast IPv4 address such as \"192.0.2.1\"";
        let address = self.text(what)?.parse().ok().filter(|address| is_unicast(*address));
        address.ok_or_else(|| self.expected(what))
    }

    /// An address and a port on which to listen.
    pub fn socket_address(&self) -> Result<SocketAddr> {
        let what = "an IP address and a port, such as \"127.0.0.1:9707\"";
        let address = self.text(what)?.parse().ok().filter(|it: &SocketAddr| it.port() != 0);
        address.ok_or_else(|| self.expected(what))
    }

    /// A sender or a prefix of senders.
    pub fn sources(&self) -> Result<Ipv4Net> {
        let what = "a unicast address or prefix such as \"192.0.2.0/24\"";
        match self.prefix(what)? {
            prefix if prefix.prefix_len() < 8 && prefix.addr().octets()[0] < 224 => Ok(prefix),
            prefix if is_unicast(prefix.addr()) => Ok(prefix),
            _ => Err(self.expected(what)),
        }
    }

    /// A group or a range of groups that routers may forward.
    pub fn groups(&self) -> Result<Ipv4Net> {
        let what = "a multicast address or prefix such as \"239.1.0.0/16\"";
        match self.prefix(what)? {
            prefix if prefix.prefix_len() < 4 || !prefix.addr().is_multicast() => {
                Err(self.expected(what))
            }
            prefix if LINK_LOCAL.contains(&prefix) => {
                Err(self.expected(format!("groups outside the link-local {LINK_LOCAL}")))
            }
            prefix => Ok(prefix),
        }
    }

    /// One group that routers may forward.
    pub fn group(&self) -> Result<Ipv4Addr> {
        let groups = Some(self.groups()?).filter(|groups| groups.prefix_len() == 32);
        groups.map(|groups| groups.addr()).ok_or_else(|| self.expected("one group, not a prefix"))
    }

    fn prefix(&self, what: &str) -> Result<Ipv4Net> {
        let text = self.text(what)?;
        let (address, length) = text.split_once('/').unwrap_or((text, "32"));
        // Unlike the prefix parser, the address parser refuses 010, which some tools read as octal.
        let parts = address.parse().ok().zip(length.parse().ok());
        match parts.and_then(|(address, length)| Ipv4Net::new(address, length).ok()) {
            Some(prefix) if prefix == prefix.trunc() => Ok(prefix),
            Some(prefix) => {
                Err(self.expected(format!("no host bits, as in \"{}\"", prefix.trunc())))
            }
            None => Err(self.expected(what)),
        }
    }
}

pub fn is_unicast(address: Ipv4Addr) -> bool {
    matches!(address.octets()[0], 1..=126 | 128..=223)
}
