//! PostgreSQL's settings for noticing that the other end of a TCP connection has vanished, for the proxy's own sockets.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use socket2::{SockRef, TcpKeepalive};

/// None leaves the system's default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Keepalive {
    idle: Option<Duration>,
    interval: Option<Duration>,
    count: Option<u32>,
    user_timeout: Option<Duration>,
}

impl Keepalive {
    pub const SETTINGS: [&str; 4] =
        ["tcp_keepalives_idle", "tcp_keepalives_interval", "tcp_keepalives_count", "tcp_user_timeout"];

    /// Takes the values of those settings, as they would be written in `postgresql.conf`.
    pub fn from_settings([idle, interval, count, user_timeout]: [Option<String>; 4]) -> Self {
        let (second, millisecond) = (Duration::from_secs(1), Duration::from_millis(1));
        Self {
            idle: idle.and_then(|text| duration(&text, second)),
            interval: interval.and_then(|text| duration(&text, second)),
            count: count.and_then(|text| text.trim().parse().ok()).filter(|&count| count > 0),
            user_timeout: user_timeout.and_then(|text| duration(&text, millisecond)),
        }
    }

    pub fn apply(&self, socket: SockRef) -> io::Result<()> {
        let mut keepalive = TcpKeepalive::new();
        keepalive = self.idle.into_iter().fold(keepalive, TcpKeepalive::with_time);
        keepalive = self.interval.into_iter().fold(keepalive, TcpKeepalive::with_interval);
        keepalive = self.count.into_iter().fold(keepalive, TcpKeepalive::with_retries);
        socket.set_tcp_keepalive(&keepalive)?;
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(self.user_timeout)?;
        Ok(())
    }
}

/// Rounded to the setting's own unit, as PostgreSQL does.
fn duration(text: &str, own_unit: Duration) -> Option<Duration> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let units = [("us", 1e-6), ("ms", 1e-3), ("s", 1.0), ("min", 60.0), ("h", 3600.0), ("d", 86_400.0)];
    let in_own_units = units.iter().find(|(name, _)| *name == unit.trim());
    let factor = in_own_units.map_or(1.0, |(_, seconds)| seconds / own_unit.as_secs_f64());
    let count = (number.trim().parse::<f64>().ok()? * factor).round() as u32;
    (count > 0).then(|| own_unit * count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_in_their_units_and_zero_is_the_default() {
        let read = |values: [&str; 4]| Keepalive::from_settings(values.map(|value| Some(value.to_owned())));
        let seconds = |count| Some(Duration::from_secs(count));
        let expected = Keepalive { idle: seconds(90), interval: seconds(5), count: Some(3), user_timeout: seconds(2) };
        assert_eq!(read(["1.5 min", "5", "3", "2000"]), expected);
        assert_eq!(read(["90", "5000ms", "3", "2s"]), expected);
        assert_eq!(read(["0", "0s", "0", "soon"]), Keepalive::default());
    }
}
