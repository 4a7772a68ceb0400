//! Finds PostgreSQL's server programs.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use super::Error;
use crate::postgres::POSTGRES_MAJORS;

/// Packages that stay off the PATH: a folder, and how the names of the installations in it start.
const PACKAGE_FOLDERS: [(&str, &str); 8] = [
    ("/usr/lib/postgresql", ""),                          // Debian, Ubuntu
    ("/usr", "pgsql-"),                                   // RHEL, Fedora
    ("/usr/local", "pgsql"),                              // built from source
    ("/opt/homebrew/opt", "postgresql"),                  // Homebrew on Apple silicon
    ("/usr/local/opt", "postgresql"),                     // Homebrew on Intel
    ("/home/linuxbrew/.linuxbrew/opt", "postgresql"),     // Homebrew on Linux
    ("/opt/local/lib", "postgresql"),                     // MacPorts
    ("/Applications/Postgres.app/Contents/Versions", ""), // Postgres.app
];

pub struct Installation {
    pub bindir: PathBuf,
    pub major: i32,
}

impl Installation {
    /// Data that exists already can be opened only by the major version that made it, `data_major`.
    pub fn find(bindir: Option<&Path>, data_major: Option<i32>) -> Result<Self, Error> {
        let Some(bindir) = bindir else { return Self::search(data_major) };
        let found = Self::inspect(bindir).ok_or_else(|| Error::NotBindir(bindir.to_owned()))?;
        match data_major {
            _ if !POSTGRES_MAJORS.contains(&found.major) => {
                Err(Error::UnsupportedPostgres { bindir: found.bindir, found: found.major })
            }
            Some(wanted) if wanted != found.major => Err(Error::OtherPostgres { wanted, found: found.major }),
            _ => Ok(found),
        }
    }

    /// Takes what the user has put on the PATH, or else the newest package.
    fn search(data_major: Option<i32>) -> Result<Self, Error> {
        let suitable = |bindir: PathBuf| {
            let found = Self::inspect(&bindir)?;
            data_major.map_or(POSTGRES_MAJORS.contains(&found.major), |wanted| found.major == wanted).then_some(found)
        };
        let wanted = data_major.map_or_else(supported_majors, |major| major.to_string());
        env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .find_map(suitable)
            .or_else(|| suitable(output(Path::new("pg_config"), "--bindir")?.trim().into()))
            .or_else(|| packaged_bindirs().filter_map(suitable).min_by_key(|found| Reverse(found.major)))
            .ok_or(Error::NoPostgres { wanted })
    }

    fn inspect(bindir: &Path) -> Option<Self> {
        let bindir = bindir.canonicalize().ok()?;
        if !["initdb", "pg_ctl"].iter().all(|program| bindir.join(program).is_file()) {
            return None;
        }
        let major = parse_major(&output(&bindir.join("postgres"), "--version")?)?;
        Some(Self { bindir, major })
    }
}

pub fn supported_majors() -> String {
    format!("{} to {}", POSTGRES_MAJORS.start(), POSTGRES_MAJORS.end())
}

fn packaged_bindirs() -> impl Iterator<Item = PathBuf> {
    PACKAGE_FOLDERS.into_iter().flat_map(|(folder, prefix)| {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        entries
            .filter(move |entry| entry.file_name().to_string_lossy().starts_with(prefix))
            .map(|e| e.path().join("bin"))
    })
}

fn output(program: &Path, flag: &str) -> Option<String> {
    String::from_utf8(Command::new(program).arg(flag).output().ok()?.stdout).ok()
}

fn parse_major(version: &str) -> Option<i32> {
    version.split(|character: char| !character.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::parse_major;

    #[test]
    fn the_major_version_is_read_from_releases_and_betas() {
        assert_eq!(parse_major("postgres (PostgreSQL) 15.14 (Debian 15.14-0+deb12u1)\n"), Some(15));
        assert_eq!(parse_major("postgres (PostgreSQL) 18beta2\n"), Some(18));
        assert_eq!(parse_major(""), None);
    }
}
