//! Transfers between accounts, made on every node throughout a test, and audited at its end.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rand::Rng;

use crate::support::{Client, Cluster, Error, eventually};

const DATABASES: [&str; 2] = ["postgres", "second"];
const ACCOUNTS: u32 = 50;

/// Leaves most of a small machine to the nodes.
const REST_BETWEEN_TRANSFERS: Duration = Duration::from_millis(50);

/// What docs/guarantees.md lets a client hear while nodes restart and take copies.
const EXPECTED_ERRORS: [&str; 5] = ["40001", "08007", "25006", "57P01", "57P03"];

const BOOKS: &str = "
    create schema bank;
    create table bank.account (id int primary key, balance bigint not null default 0);
    create table bank.transfer (
        id bigserial primary key, receipt text unique,
        payer int references bank.account, payee int references bank.account, amount int);
    grant usage on schema bank to teller;
    grant select, insert, update on all tables in schema bank to teller;
    grant usage on all sequences in schema bank to teller";

const UNBALANCED_ACCOUNTS: &str = "
    select id from bank.account a
    where balance <> (select coalesce(sum(amount), 0) from bank.transfer where payee = a.id)
                   - (select coalesce(sum(amount), 0) from bank.transfer where payer = a.id)";

#[derive(Default)]
struct Receipts {
    acknowledged: BTreeSet<String>,
    in_doubt: BTreeSet<String>,
}

#[derive(Default)]
struct Teller {
    is_dismissed: AtomicBool,
    /// By database.
    commits: [AtomicUsize; DATABASES.len()],
    receipts: Mutex<Receipts>,
    unexpected_errors: Mutex<BTreeSet<String>>,
}

pub struct Bank {
    tellers: Vec<Arc<Teller>>,
    threads: Vec<JoinHandle<()>>,
}

impl Bank {
    /// Creates a role, a second database and the tables, and starts a teller on each node.
    pub fn open(cluster: &Cluster) -> Self {
        cluster.client(1).run("create role teller login");
        cluster.client(1).run("create database second");
        for database in DATABASES {
            let accounts = format!("insert into bank.account select generate_series(1, {ACCOUNTS})");
            cluster.strong_client(1, database).run(&format!("{BOOKS}; {accounts}"));
        }
        let hire = |node| {
            cluster.catch_up(node);
            let (teller, port) = (Arc::<Teller>::default(), cluster.node(node).port());
            (Arc::clone(&teller), thread::spawn(move || teller.work(port)))
        };
        let (tellers, threads) = cluster.numbers().map(hire).unzip();
        Self { tellers, threads }
    }

    /// Waits until every node has acknowledged more transfers in each database.
    #[track_caller]
    pub fn await_progress(&self) {
        let counts = || self.tellers.iter().flat_map(|teller| &teller.commits).map(|it| it.load(Ordering::Relaxed));
        let before: Vec<_> = counts().collect();
        eventually(|| {
            let now: Vec<_> = counts().collect();
            let have_all_moved = now.iter().zip(&before).all(|(now, before)| *now >= before + 2);
            have_all_moved.then_some(()).ok_or(format!("the commits went from {before:?} to {now:?}"))
        });
    }

    /// Every node must hold each acknowledged transfer, none that was refused, and the balances that follow.
    #[track_caller]
    pub fn close_and_audit(mut self, cluster: &Cluster) {
        self.dismiss();
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        let mut told = Receipts::default();
        for teller in &self.tellers {
            assert_eq!(*teller.unexpected_errors.lock().unwrap(), BTreeSet::new());
            let mut receipts = teller.receipts.lock().unwrap();
            told.acknowledged.append(&mut receipts.acknowledged);
            told.in_doubt.append(&mut receipts.in_doubt);
        }
        for node in cluster.numbers() {
            let mut held = BTreeSet::new();
            for database in DATABASES {
                let mut auditor = cluster.strong_client(node, database);
                auditor.sees(UNBALANCED_ACCOUNTS, "");
                held.extend(auditor.run("select receipt from bank.transfer").split(';').map(str::to_owned));
            }
            let lost: Vec<_> = told.acknowledged.difference(&held).collect();
            assert!(lost.is_empty(), "n{node} lacks the acknowledged {lost:?}");
            let refused: Vec<_> =
                held.difference(&told.acknowledged).filter(|&it| !told.in_doubt.contains(it)).collect();
            assert!(refused.is_empty(), "n{node} holds the refused {refused:?}");
        }
    }

    fn dismiss(&self) {
        self.tellers.iter().for_each(|teller| teller.is_dismissed.store(true, Ordering::Relaxed));
    }
}

impl Drop for Bank {
    /// After a failure, the ports may become another test's.
    fn drop(&mut self) {
        self.dismiss();
    }
}

impl Teller {
    fn work(&self, port: u16) {
        let mut sessions = DATABASES.map(|_| None);
        for serial in (0..).take_while(|_| !self.is_dismissed.load(Ordering::Relaxed)) {
            thread::sleep(REST_BETWEEN_TRANSFERS);
            let index = serial % DATABASES.len();
            let login = || Client::login_to(DATABASES[index], port, "teller", "", "bank");
            // A login has no effect to audit, and a node that stays shut fails `await_progress`.
            let Ok(mut client) = sessions[index].take().map_or_else(login, Ok) else { continue };
            match self.transfer(&mut client, format!("{port}-{serial}")) {
                Ok(()) => drop(self.commits[index].fetch_add(1, Ordering::Relaxed)),
                Err(Error::Connection(_)) => continue,
                Err(error) if EXPECTED_ERRORS.iter().any(|sqlstate| error.is(sqlstate)) => {}
                Err(error) => drop(self.unexpected_errors.lock().unwrap().insert(error.to_string())),
            }
            sessions[index] = Some(client);
        }
    }

    fn transfer(&self, client: &mut Client, receipt: String) -> Result<(), Error> {
        // Accounts are locked in ascending order, so that nothing deadlocks.
        let payer = rand::rng().random_range(1..ACCOUNTS);
        let (payee, amount) = (rand::rng().random_range(payer + 1..=ACCOUNTS), rand::rng().random_range(1..100));
        let work = client.attempt(&format!(
            "begin;
             update account set balance = balance - {amount} where id = {payer};
             update account set balance = balance + {amount} where id = {payee};
             insert into transfer values (default, '{receipt}', {payer}, {payee}, {amount})"
        ));
        if let Err(error) = work {
            return client.attempt("rollback").and(Err(error));
        }
        let outcome = client.attempt("commit");
        let mut receipts = self.receipts.lock().unwrap();
        match &outcome {
            Ok(_) => drop(receipts.acknowledged.insert(receipt)),
            // The second is the server's way to close a connection.
            Err(error) if error.is("08007") || error.is("57P01") || matches!(error, Error::Connection(_)) => {
                receipts.in_doubt.insert(receipt);
            }
            Err(_) => {}
        }
        outcome.map(drop)
    }
}
