//! The kinds of value that settings take.

use std::net::{IpAddr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use ipnet::IpNet;
use toml::Value;

use super::Complaint;

/// Up to this size, netting a write set's rows is sure to take little memory.
const WRITE_SET_LIMIT_BYTES: usize = 16 << 30;
/// The log is freed in chunks of half this size.
const LEAST_LOG_BYTES: usize = 32 << 20;
const MOST_WEIGHT: u32 = 1000;
const NAME_LIMIT_BYTES: usize = 63;

pub(super) fn string(value: &Value) -> Result<&str, Complaint> {
    value.as_str().map(str::trim).ok_or_else(|| "must be text; put its value in quotes".into())
}

pub(super) fn name(value: &Value) -> Result<String, Complaint> {
    let name = string(value)?;
    check_name(name).map(|()| name.to_owned())
}

/// Names are ASCII because they appear in errors sent to clients, in whatever encoding those use.
pub(super) fn check_name(name: &str) -> Result<(), Complaint> {
    if is_word(name) && name.len() <= NAME_LIMIT_BYTES {
        return Ok(());
    }
    Err(format!("is not a node's name; use 1 to {NAME_LIMIT_BYTES} ASCII letters, digits, '-', '_' or '.'"))
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

pub(super) fn address(value: &Value) -> Result<String, Complaint> {
    let is_ipv6 = |host: &str| {
        let inner = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        inner.is_some_and(|inner| inner.parse::<Ipv6Addr>().is_ok())
    };
    let address = string(value).unwrap_or_default();
    match address.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
        Some((host, Ok(port @ 1..))) if is_word(host) || is_ipv6(host) => Ok(format!("{host}:{port}")),
        _ => Err("must be a host and a port from 1 to 65535; write it like \"10.0.0.1:7401\" or \"[::1]:7401\"".into()),
    }
}

pub(super) fn networks(value: &Value) -> Result<Vec<IpNet>, Complaint> {
    let network = |item: &Value| {
        let text = string(item).ok()?;
        text.parse().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.into()))
    };
    let networks = value.as_array().and_then(|items| items.iter().map(network).collect());
    networks
        .ok_or_else(|| "must be a list of addresses or networks; write it like [\"10.0.0.9\", \"10.1.0.0/16\"]".into())
}

pub(super) fn password(value: &Value) -> Result<String, Complaint> {
    let password = value.as_str().filter(|password| !password.is_empty());
    password.map(String::from).ok_or_else(|| "must be text, and not empty; put the password in quotes".into())
}

pub(super) fn path(value: &Value) -> Result<PathBuf, Complaint> {
    match string(value)? {
        "" => Err("is empty; give a path".into()),
        path if path.starts_with("~/") => Err("starts with ~, which only a shell expands; write the full path".into()),
        path => Ok(path.into()),
    }
}

pub(super) fn choice<T: ValueEnum>(value: &Value) -> Result<T, Complaint> {
    T::from_str(string(value)?, true).map_err(|_| {
        let known = T::value_variants().iter().filter_map(T::to_possible_value);
        let known: Vec<_> = known.map(|choice| format!("\"{}\"", choice.get_name())).collect();
        format!("is none that this version has; write {}, or leave it out", known.join(" or "))
    })
}

pub(super) fn weight(value: &Value) -> Result<u32, Complaint> {
    let weight = count(value).ok().filter(|weight| (1..=MOST_WEIGHT).contains(weight));
    weight.ok_or_else(|| format!("must be a whole number from 1 to {MOST_WEIGHT}; write it without quotes"))
}

pub(super) fn count(value: &Value) -> Result<u32, Complaint> {
    let count = value.as_integer().and_then(|count| count.try_into().ok());
    count.ok_or_else(|| format!("must be a whole number from 0 to {}; write it without quotes", u32::MAX))
}

pub(super) fn positive(value: &Value) -> Result<u32, Complaint> {
    let count = count(value).ok().filter(|&count| count > 0);
    count.ok_or_else(|| "must be a whole number from 1 up; write it without quotes".into())
}

pub(super) fn flag(value: &Value) -> Result<bool, Complaint> {
    value.as_bool().ok_or_else(|| "must be true or false; write it without quotes".into())
}

pub(super) fn duration(value: &Value) -> Result<Duration, Complaint> {
    let text = string(value).unwrap_or_default();
    let read = |(unit, milliseconds): (&str, u32)| {
        let count: u32 = text.strip_suffix(unit)?.trim_end().parse().ok().filter(|&count| count > 0)?;
        Some(Duration::from_millis(milliseconds.into()) * count)
    };
    let duration = [("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000)].into_iter().find_map(read);
    duration.ok_or_else(|| "must be a whole number of ms, s, min or h; write it like \"60s\"".into())
}

pub(super) fn write_set_bytes(value: &Value) -> Result<usize, Complaint> {
    match string(value).ok().and_then(size_bytes) {
        Some(bytes @ 1..=WRITE_SET_LIMIT_BYTES) => Ok(bytes),
        Some(_) => Err(format!("is out of range; choose a size from \"1B\" to \"{}GB\"", WRITE_SET_LIMIT_BYTES >> 30)),
        None => Err("must be a whole number of B, kB, MB or GB; write it like \"512MB\"".into()),
    }
}

pub(super) fn log_bytes(value: &Value) -> Result<u64, Complaint> {
    match string(value).ok().and_then(size_bytes) {
        Some(bytes @ LEAST_LOG_BYTES..) => Ok(bytes as u64),
        Some(_) => Err(format!("is too small; choose at least \"{}MB\"", LEAST_LOG_BYTES >> 20)),
        None => Err("must be a whole number of MB or GB; write it like \"1GB\"".into()),
    }
}

/// Units are powers of 1024, as in postgresql.conf.
fn size_bytes(text: &str) -> Option<usize> {
    let (digits, unit) = text.split_at(text.find(|character: char| !character.is_ascii_digit())?);
    let unit_bytes = match unit.trim_start().to_ascii_lowercase().as_str() {
        "b" => 1,
        "kb" | "kib" => 1 << 10,
        "mb" | "mib" => 1 << 20,
        "gb" | "gib" => 1 << 30,
        _ => return None,
    };
    Some(digits.parse::<usize>().ok()?.saturating_mul(unit_bytes))
}
