//! Clients that insert rows throughout a test, and may see no error at all.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Client, eventually};

const REST: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Tally {
    commits: AtomicUsize,
    is_stopping: AtomicBool,
}

pub struct Load(Vec<(Arc<Tally>, JoinHandle<()>)>);

impl Load {
    pub const TABLE: &str = "create table entry (id serial primary key, note text)";
    pub const COUNT: &str = "select count(*) from entry where note = 'load'";

    pub fn on(clients: impl IntoIterator<Item = Client>) -> Self {
        let start = |mut client: Client| {
            let tally = Arc::<Tally>::default();
            let own = Arc::clone(&tally);
            let writing = move || {
                while !own.is_stopping.load(Ordering::Relaxed) {
                    client.run("insert into entry (note) values ('load')");
                    own.commits.fetch_add(1, Ordering::Relaxed);
                    thread::sleep(REST);
                }
            };
            (tally, thread::spawn(writing))
        };
        let load = Self(clients.into_iter().map(start).collect());
        load.await_progress();
        load
    }

    #[track_caller]
    pub fn await_progress(&self) {
        for (tally, thread) in &self.0 {
            let before = tally.commits.load(Ordering::Relaxed);
            eventually(|| {
                assert!(!thread.is_finished(), "a commit has failed");
                (tally.commits.load(Ordering::Relaxed) > before + 2).then_some(()).ok_or("a client is stuck")
            });
        }
    }

    /// Returns how many commits were acknowledged.
    #[track_caller]
    pub fn stop(mut self) -> usize {
        self.await_progress();
        let stop = |(tally, thread): (Arc<Tally>, JoinHandle<()>)| {
            tally.is_stopping.store(true, Ordering::Relaxed);
            thread.join().expect("a commit has failed");
            tally.commits.load(Ordering::Relaxed)
        };
        self.0.drain(..).map(stop).sum()
    }
}

impl Drop for Load {
    /// After a failure, the ports may become another test's.
    fn drop(&mut self) {
        self.0.iter().for_each(|(tally, _)| tally.is_stopping.store(true, Ordering::Relaxed));
    }
}
