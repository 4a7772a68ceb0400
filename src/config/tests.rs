use tokio_postgres::config::Host;

use super::*;

const MINIMAL: &str = "name = 'n1'\nstate_dir = 'état'\npostgres = 'host=/run/postgresql user=postgres'\n";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config, Problem> {
    Config::parse(bytes.as_ref(), Path::new("/etc/pgchorus"), &|_| None)
}

/// The minimal file with `lines` at its end, in place of any line that sets the same key.
fn with(lines: &str) -> String {
    let kept = MINIMAL.lines().filter(|line| line.split(' ').next() != lines.split(' ').next());
    kept.chain([lines]).collect::<Vec<_>>().join("\n")
}

#[test]
fn a_minimal_file_is_a_cluster_of_one_on_loopback() {
    let expected = Config {
        name: "n1".into(),
        listen: "127.0.0.1:6401".into(),
        peer_listen: "127.0.0.1:7401".into(),
        state_dir: "/etc/pgchorus/état".into(),
        postgres: "host=/run/postgresql port=5432 user=postgres dbname=postgres".parse().unwrap(),
        protocol: Protocol::Certify,
        communication: Communication::Broadcast,
        weight: 1,
        members: BTreeMap::from([("n1".into(), "127.0.0.1:7401".into())]),
        max_write_set_bytes: 8 << 30,
        max_log_bytes: 1024 * 1024 * 1024,
        autocommit_retries: 10,
    };
    assert_eq!(parse(MINIMAL).unwrap(), expected);
}

#[test]
fn the_documented_example_loads() {
    let manual = include_str!("../../docs/configuration.md");
    let example = manual.split("```toml").nth(1).and_then(|rest| rest.split("```").next()).unwrap();
    let config = parse(example).unwrap();
    assert_eq!(config.state_dir, Path::new("/var/lib/pgchorus"));
    assert_eq!(config.members["n3"], "10.0.0.3:7401");
    assert_eq!(config.max_write_set_bytes, 64 * 1024 * 1024);
    for key in KEYS {
        assert!(manual.contains(&format!("| `{key}` |")), "{key} is not documented");
    }
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{}", MINIMAL.replace('\n', "\r\n"));
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(parse(bytes).unwrap(), parse(MINIMAL).unwrap());
        }
    }
}

#[test]
fn a_legacy_code_page_is_refused_with_its_line() {
    let problem = parse(b"name = 'n1'\nstate_dir = '\xe9tat'").unwrap_err();
    assert!(matches!(problem, Problem::Encoding { line: 2 }), "{problem}");
}

#[test]
fn the_environment_fills_only_the_gaps_in_a_login() {
    let environment = |name: &str| Some(if name == "PGPORT" { "5433".into() } else { name.to_lowercase() });
    let login = postgres::login("user=admin", &environment).unwrap();
    assert_eq!(login.get_hosts(), [Host::Tcp("pghost".into())]);
    assert_eq!(login.get_ports(), [5433]);
    assert_eq!(login.get_user(), Some("admin"));
    assert_eq!(login.get_password(), Some(&b"pgpassword"[..]));
}

#[test]
fn each_mistake_names_its_key_and_the_remedy() {
    let crowd: String = (0..=SLOTS).map(|number| format!("\nn{number} = 'host{number}:1'")).collect();
    for (lines, key, remedy) in [
        ("lisen = 'a:1'", "`lisen`", "did you mean `listen`?"),
        ("Peer-Listen = 'a:1'", "`Peer-Listen`", "did you mean `peer_listen`?"),
        ("colour = 1", "`colour`", "the settings are name, listen"),
        ("name = 'a b'", "`name`", "ASCII letters"),
        ("name = 1", "`name`", "in quotes"),
        ("listen = 6401", "`listen`", "a host and a port"),
        ("listen = '::1:6401'", "`listen`", "[::1]"),
        ("listen = 'a:65536'", "`listen`", "65535"),
        ("listen = '127.0.0.1:7401'", "`peer_listen`", "a port of its own"),
        ("state_dir = '~/state'", "`state_dir`", "full path"),
        ("protocol = 'paxos'", "`protocol`", "write \"certify\" or \"vote\""),
        ("weight = 2", "`weight`", "only to protocol = \"vote\""),
        ("protocol = 'vote'\nweight = 0", "`weight`", "from 1 to 1000"),
        ("protocol = 'vote'\ncommunication = 'ring'", "`communication`", "write \"broadcast\" or \"chain\""),
        ("max_write_set = '17GB'", "`max_write_set`", "to \"16GB\""),
        ("max_write_set = 512", "`max_write_set`", "like \"512MB\""),
        ("autocommit_retries = -1", "`autocommit_retries`", "from 0"),
        ("postgres = 'user=postgres'", "`postgres`", "names no host"),
        ("postgres = 'host=a,b'", "`postgres`", "several hosts"),
        ("postgres = 'host=a prot=1'", "`postgres`", "unknown option `prot`"),
        ("postgres = 'host=a sslmode=require'", "`postgres`", "without sslmode"),
        ("members = ['a:1']", "`members`", "write [members]"),
        ("[members]\nn2 = 'a:1'", "`members`", "add n1 ="),
        ("[members]\nn1 = 'a:1'\nn2 = 'A:1'", "`members.n2`", "same address as `n1`"),
        ("[members]\nn1 = 'a:1'\nlisten = 'a:2'", "`listen`", "move it above"),
        (&format!("[members]{crowd}"), "`members`", "at most 11"),
        ("listen = a:1", "line 4", "key = \"value\""),
    ] {
        let message = parse(with(lines)).unwrap_err().to_string();
        assert!(message.starts_with(key) && message.contains(remedy), "{lines}: {message}");
    }
    assert!(parse("").unwrap_err().to_string().starts_with("`name` is missing; add a line"));
}

#[test]
fn no_error_shows_a_password() {
    for lines in [
        "postgres = 'postgresql://u:hunter2@host",
        "postgres = postgresql://u:hunter2@host",
        "postgres = 'postgresql://u:hunter2@host:port'",
        "postgres = 'postgresql://u:a@hunter2@host'",
        "postgres = 'postgresql://u:a@b?hunter2=c@host'",
        "postgres = 'host=a password=my hunter2=x'",
        "postgres = ['password=hunter2']",
        "postgress = 'password=hunter2'",
        "listen = 'postgresql://u:hunter2@host:1'",
        "[members]\nn1 = 'postgresql://u:hunter2@host:1'",
    ] {
        let problem = parse(with(lines)).unwrap_err();
        assert!(!format!("{problem} {problem:?}").contains("hunter2"), "{problem}");
    }
}
