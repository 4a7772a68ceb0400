//! The windows in which a crash is most awkward, by name. A debug build dies in the one that `PGCHORUS_FAILPOINT`
//! names, and the tests visit them all. A release build has none of this.

#[cfg(debug_assertions)]
pub fn reach(name: &str) {
    static ARMED: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("PGCHORUS_FAILPOINT").ok());
    if ARMED.as_deref() == Some(name) {
        eprintln!("reached the failpoint {name}");
        let _ = nix::sys::signal::raise(nix::sys::signal::Signal::SIGKILL);
    }
}

#[cfg(not(debug_assertions))]
pub fn reach(_name: &str) {}
