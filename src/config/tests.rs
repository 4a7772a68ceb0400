use tokio_postgres::config::Host;

use super::*;
use crate::tls::{self, Mode};

const MINIMAL: &str = "name = 'n1'\nstate_dir = 'état'\npostgres = 'host=/run/postgresql user=postgres'\n";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Settings, Problem> {
    Settings::parse(bytes.as_ref(), Path::new("/etc/pgchorus"), &|_| None)
}

/// The minimal file with `lines` at its end, in place of any line that sets the same key.
fn with(lines: &str) -> String {
    let kept = MINIMAL.lines().filter(|line| line.split(' ').next() != lines.split(' ').next());
    kept.chain([lines]).collect::<Vec<_>>().join("\n")
}

#[test]
fn a_minimal_file_is_a_cluster_of_one_on_loopback() {
    let expected = Settings {
        name: "n1".into(),
        listen: "127.0.0.1:6401".into(),
        peer_listen: "127.0.0.1:7401".into(),
        state_dir: "/etc/pgchorus/état".into(),
        postgres: Login {
            config: "host=/run/postgresql port=5432 user=postgres dbname=postgres sslmode=disable".parse().unwrap(),
            tls: tls::Settings { mode: Mode::Disable, roots: None, identity: None },
            spells_password: false,
        },
        protocol: Protocol::Certify,
        communication: Communication::Broadcast,
        max_backlog_bytes: 256 << 20,
        commit_timeout: Duration::from_secs(10),
        weight: 1,
        members: BTreeMap::from([("n1".into(), "127.0.0.1:7401".into())]),
        max_write_set_bytes: 8 << 30,
        max_log_bytes: 1024 * 1024 * 1024,
        autocommit_retries: 10,
        auto_repair: true,
        user_code_timeout: Duration::from_secs(10),
        secret_file: "/etc/pgchorus/pgchorus.secret".into(),
        tls: None,
        require_tls: false,
        allow_trust: false,
        max_clients: 5000,
        login_timeout: Duration::from_secs(60),
        http_listen: None,
        next_password: None,
        backend_address: None,
        is_witness: false,
        keep_log: Duration::from_secs(600),
        proxy_protocol_from: Vec::new(),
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
    let sample = include_str!("../../packaging/pgchorus.toml.sample");
    parse(sample).unwrap();
    for key in KEYS {
        assert!(sample.contains(key), "the package's sample lacks {key}");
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

fn login(text: &str, folder: &Path, variables: &[(&str, &str)]) -> Login {
    let variables: BTreeMap<_, _> =
        variables.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
    postgres::login(text, folder, &move |name| variables.get(name).cloned()).unwrap()
}

fn write(path: &Path, text: &str, mode: u32) {
    fs::write(path, text).unwrap();
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode)).unwrap();
}

#[test]
fn a_url_and_keys_with_values_say_the_same() {
    for (url, pairs) in [
        ("postgresql://a%20b:p%40ss@[::1]:7/d%2Fb", r"user='a b' password = p@ss host=::1 port=7 dbname=d/b"),
        (
            "postgres://u:it's@%2Frun%2Fpg/db?options=-c%20a%3Db",
            r"user=u password='it\'s' host=/run/pg dbname=db options=-c\ a=b",
        ),
        (
            "postgresql:///?host=h&user=u&hostaddr=10.0.0.1&connect_timeout=3",
            "host=h user=u hostaddr=10.0.0.1 connect_timeout=3",
        ),
    ] {
        let [url, pairs] = [url, pairs].map(|text| login(text, Path::new(""), &[]));
        assert_eq!(url, pairs);
    }
}

#[test]
fn a_service_then_the_environment_then_the_password_file_fill_the_gaps_in_a_login() {
    let home = tempfile::tempdir().unwrap();
    write(
        &home.path().join(".pg_service.conf"),
        "[other]\nuser=wrong\n[node]\n# the pair\nhost=db\nuser=wrong\n[last]\nport=1",
        0o644,
    );
    write(&home.path().join(".pgpass"), "db:5432:*:admin:wrong\n*:5433:postgres:admin:a\\:b\n*:*:*:*:wrong", 0o600);
    let variables = [
        ("HOME", home.path().to_str().unwrap()),
        ("PGHOST", "wrong"),
        ("PGPORT", "5433"),
        ("PGSSLMODE", "verify-full"),
        ("PGSSLROOTCERT", "ca.crt"),
    ];
    let Login { config, tls, spells_password } =
        login("postgresql://admin@/?service=node", Path::new("/etc"), &variables);
    assert_eq!((config.get_hosts(), config.get_ports()), (&[Host::Tcp("db".into())][..], &[5433][..]));
    assert_eq!((config.get_user(), config.get_password(), spells_password), (Some("admin"), Some(&b"a:b"[..]), false));
    assert_eq!(tls, tls::Settings { mode: Mode::VerifyFull, roots: Some("/etc/ca.crt".into()), identity: None });
}

#[test]
fn off_loopback_there_must_be_a_secret_and_secrets_must_be_private() {
    let folder = tempfile::tempdir().unwrap();
    let (file, secret) = (folder.path().join("n1.toml"), folder.path().join("pgchorus.secret"));
    let problem = |lines: &str, absence| {
        write(&file, &with(lines), 0o644);
        Config::load(&file, absence).err().map(|error| error.to_string()).unwrap_or_default()
    };
    assert_eq!(problem("peer_listen = '[::1]:1'", Absence::Leave), "");
    for lines in ["peer_listen = '0.0.0.0:1'", "[members]\nn1 = 'localhost:1'\nn2 = 'far:1'"] {
        assert!(problem(lines, Absence::Keep).contains("needs its cluster's secret"), "{lines}");
    }
    assert_eq!(problem("peer_listen = '0.0.0.0:1'", Absence::Draw), "");
    assert_eq!(fs::metadata(&secret).unwrap().mode() & 0o777, 0o600);

    assert!(problem("postgres = 'host=a password=b'", Absence::Leave).contains("every user can read"));
    write(&secret, "short", 0o600);
    assert!(problem("", Absence::Draw).contains("fewer than 32"));
    write(&secret, &"long".repeat(8), 0o644);
    assert!(problem("", Absence::Leave).contains("chmod 600"));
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
        ("protocol = 'vote'\nmax_backlog = '1GB'", "`max_backlog`", "only to protocol = \"elect\""),
        ("weight = 2", "`weight`", "only to protocol = \"vote\""),
        ("protocol = 'vote'\nweight = 0", "`weight`", "from 1 to 1000"),
        ("protocol = 'vote'\ncommunication = 'ring'", "`communication`", "write \"broadcast\" or \"chain\""),
        ("max_write_set = '17GB'", "`max_write_set`", "to \"16GB\""),
        ("max_write_set = 512", "`max_write_set`", "like \"512MB\""),
        ("autocommit_retries = -1", "`autocommit_retries`", "from 0"),
        ("postgres = 'host=a,b'", "`postgres`", "several hosts"),
        ("postgres = 'host=a prot=1'", "`postgres`", "unknown option `prot`"),
        ("postgres = 'host=a sslmode=verify-ca'", "`postgres`", "needs sslrootcert"),
        ("postgres = 'host=a sslmode=on'", "`postgres`", "write disable, allow"),
        ("require_tls = true", "`tls_certificate`", "is missing"),
        ("tls_certificate = 'a'", "`tls_key`", "is missing"),
        ("allow_trust = 'yes'", "`allow_trust`", "true or false"),
        ("login_timeout = 60", "`login_timeout`", "like \"60s\""),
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
