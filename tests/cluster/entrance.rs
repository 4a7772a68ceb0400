//! Who gets in, and how: TLS on both sides of the proxy, channel binding, trust, and limits.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Command;

use crate::support::message::{self, PROTOCOL_3_0};
use crate::support::{Client, Cluster, eventually};

const TLS_REQUEST: &[u8] = b"\0\0\0\x08\x04\xd2\x16\x2f";

/// A self-signed one for `localhost`, as `NAME.crt` and `NAME.key` in the node's folder.
fn make_certificate(cluster: &Cluster, name: &str, key_and_hash: &str) {
    let options = format!(
        "req -x509 -nodes -subj /CN={name} -addext subjectAltName=DNS:localhost -out demo/n1/{name}.crt \
         -keyout demo/n1/{name}.key {key_and_hash}"
    );
    cluster.sandbox.succeed(Command::new("openssl").args(options.split(' ')));
}

const ECDSA: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -sha384";
const RSA: &str = "-newkey rsa:2048 -sha256";

fn psql(cluster: &Cluster, options: &str, sql: &str) -> Result<String, String> {
    let login = format!("host=localhost hostaddr=127.0.0.1 port={} dbname=postgres {options}", cluster.node(1).port());
    match cluster
        .sandbox
        .run(cluster.tool("psql").env("HOME", cluster.sandbox.path("")).args(["-XAtw", "-c", sql, &login]))
    {
        (Some(0), rows) => Ok(rows.trim().to_owned()),
        (_, error) => Err(error),
    }
}

#[track_caller]
fn is_turned_away(cluster: &Cluster, options: &str, saying: &str) {
    let outcome = psql(cluster, options, "select 1");
    assert!(outcome.as_ref().is_err_and(|error| error.contains(saying)), "{options}: {outcome:?}");
}

fn reconfigure(cluster: &mut Cluster, edit: impl FnOnce(String) -> String) {
    cluster.stop_proxy(1);
    cluster.edit_config(1, edit);
    cluster.restart_proxy(1);
    cluster.await_serving(1);
}

fn secure_server(cluster: &Cluster) {
    make_certificate(cluster, "server", ECDSA);
    let owner = fs::metadata(&cluster.node(1).pgdata).unwrap().uid();
    chown(cluster.sandbox.path("demo/n1/server.key"), Some(owner), None).unwrap();
    let mut server = cluster.backend(1);
    for setting in ["ssl_cert_file = '../server.crt'", "ssl_key_file = '../server.key'", "ssl = on"] {
        server.run(&format!("alter system set {setting}"));
    }
    server.run("select pg_reload_conf()");
    server.comes_to_see("show ssl", "on");
}

#[test]
fn scram_logins_cross_tls_on_either_side_and_certificates_reload() {
    let mut cluster =
        Cluster::alone("create role ann login password 'secret'; create table t (text text); grant all on t to ann");
    let rules = cluster.node(1).pgdata.join("pg_hba.conf");
    fs::write(&rules, format!("host all ann,nobody all scram-sha-256\n{}", fs::read_to_string(&rules).unwrap()))
        .unwrap();
    cluster.backend(1).run("select pg_reload_conf()");
    make_certificate(&cluster, "proxy", RSA);
    // The demo's own login goes through a socket, where PostgreSQL offers no TLS.
    let by_port =
        format!("postgres = \"postgresql://postgres@127.0.0.1:{}/postgres\"\n#", cluster.node(1).backend_port());
    cluster.edit_config(1, |config| config.replace("postgres = ", &by_port));
    reconfigure(&mut cluster, |config| format!("tls_certificate = 'proxy.crt'\ntls_key = 'proxy.key'\n{config}"));

    let ann = |options: &str| format!("user=ann password=secret {options}");
    let strict = ann("sslmode=verify-full sslrootcert=demo/n1/proxy.crt channel_binding=require");
    let all_log_in = |cluster: &Cluster, is_server_secure: &str| {
        for options in [&strict, &ann("sslmode=require channel_binding=disable"), &ann("sslmode=disable")] {
            let is_secure = psql(cluster, options, "select ssl from pg_stat_ssl where pid = pg_backend_pid()");
            assert_eq!(is_secure.as_deref(), Ok(is_server_secure), "{options}");
        }
        for user in ["ann", "nobody"] {
            is_turned_away(cluster, &format!("{strict} user={user} password=wrong"), "password authentication failed");
        }
    };
    all_log_in(&cluster, "f");

    secure_server(&cluster);
    let verified = "@localhost:$PORT/postgres?hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert=server.crt";
    let (plain, port) =
        (format!("@127.0.0.1:{}/postgres", cluster.node(1).backend_port()), cluster.node(1).backend_port());
    reconfigure(&mut cluster, |config| config.replace(&plain, &verified.replace("$PORT", &port.to_string())));
    all_log_in(&cluster, "t");
    let echo = "insert into t select repeat(md5(n::text), 100) from generate_series(1, 1000) n returning text";
    assert!(psql(&cluster, &strict, echo).unwrap().len() > 3_200_000);

    // Ed25519 defines no channel binding, so libpq says that it would have liked some.
    let folder = cluster.sandbox.path("demo/n1");
    fs::copy(folder.join("proxy.crt"), folder.join("old.crt")).unwrap();
    make_certificate(&cluster, "proxy", "-newkey ed25519");
    is_turned_away(&cluster, &ann("sslmode=verify-ca sslrootcert=demo/n1/old.crt"), "certificate verify failed");
    let renewed = ann("sslmode=verify-full sslrootcert=demo/n1/proxy.crt");
    assert_eq!(psql(&cluster, &renewed, "select 1").as_deref(), Ok("1"));
    fs::set_permissions(folder.join("proxy.key"), fs::Permissions::from_mode(0o644)).unwrap();
    assert_eq!(psql(&cluster, &renewed, "select 1").as_deref(), Ok("1"));
    assert!(cluster.log(1).contains("chmod 600"));

    make_certificate(&cluster, "other", ECDSA);
    fs::rename(folder.join("other.key"), folder.join("proxy.key")).unwrap();
    fs::copy(folder.join("other.crt"), folder.join("proxy.crt")).unwrap();
    reconfigure(&mut cluster, |config| format!("require_tls = true\n{config}"));
    is_turned_away(&cluster, &ann("sslmode=disable"), "only encrypted connections");
    assert_eq!(psql(&cluster, &strict, "select 1").as_deref(), Ok("1"));
    let mut hasty = Client::open(cluster.node(1).port()).unwrap();
    hasty.write(&[TLS_REQUEST, &message::startup(PROTOCOL_3_0, &[("user", "postgres")])].concat()).unwrap();
    assert_eq!(hasty.last_words()[0].field(b'C'), "08P01");

    cluster.edit_config(1, |config| config.replace("=server.crt", "=other.crt"));
    cluster.is_refused(1, &["check"], &["invalid peer certificate"]);
    cluster.edit_config(1, |config| config.replace("=other.crt", "=server.crt").replace("@localhost", "@elsewhere"));
    cluster.is_refused(1, &["check"], &["not valid for name"]);
}

#[test]
fn the_writer_checks_a_relayed_login_as_the_first_node_would() {
    let mut cluster = Cluster::start("create role ann login password 'secret'");
    cluster.set_up("alter database postgres set pgchorus.route = writer");
    for node in cluster.numbers() {
        let rules = cluster.node(node).pgdata.join("pg_hba.conf");
        let own = "local all ann scram-sha-256\nhost all ann all scram-sha-256";
        fs::write(&rules, format!("{own}\n{}", fs::read_to_string(&rules).unwrap())).unwrap();
        cluster.backend(node).run("select pg_reload_conf()");
    }
    make_certificate(&cluster, "proxy", ECDSA);
    // It stops being the writer, and it alone has a certificate.
    reconfigure(&mut cluster, |config| format!("tls_certificate = 'proxy.crt'\ntls_key = 'proxy.key'\n{config}"));

    let strict = "user=ann password=secret sslmode=verify-full sslrootcert=demo/n1/proxy.crt channel_binding=require";
    assert_ne!(psql(&cluster, strict, "show port").unwrap(), cluster.node(1).backend_port().to_string());
    is_turned_away(&cluster, &format!("{strict} password=wrong"), "password authentication failed");
    assert_eq!(login_from_afar(&cluster).as_deref(), Some("28000"));
}

/// The SQLSTATE with which a login from 127.0.0.2 ends, if it fails.
fn login_from_afar(cluster: &Cluster) -> Option<String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let stream: TcpStream = runtime.block_on(async {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind((Ipv4Addr::new(127, 0, 0, 2), 0).into()).unwrap();
        socket.connect((Ipv4Addr::LOCALHOST, cluster.node(1).port()).into()).await.unwrap().into_std().unwrap()
    });
    stream.set_nonblocking(false).unwrap();
    let mut client = Client::over(stream).unwrap();
    client.write(&message::startup(PROTOCOL_3_0, &[("user", "postgres")])).unwrap();
    Some(client.receive().unwrap()).filter(|reply| reply.tag == b'E').map(|error| error.field(b'C'))
}

#[test]
fn trust_admits_only_local_clients_and_logins_are_limited_in_number_and_time() {
    let mut cluster = Cluster::alone("");
    assert_eq!(login_from_afar(&cluster).as_deref(), Some("28000"));
    reconfigure(&mut cluster, |config| format!("allow_trust = true\nmax_clients = 2\nlogin_timeout = '2s'\n{config}"));
    eventually(|| login_from_afar(&cluster).map_or(Ok(()), Err));

    let login = || Client::superuser(cluster.node(1).port(), "public");
    let (first, _second) = (eventually(login), eventually(login));
    assert!(login().is_err_and(|error| error.is("53300")));
    drop(first);
    eventually(login);
    assert!(Client::open(cluster.node(1).port()).unwrap().last_words().is_empty());
}
