//! Help, exit codes and errors in the configuration.

use std::fs;

use crate::support::{Sandbox, pgchorus};

#[test]
fn every_command_has_help_with_an_example() {
    let sandbox = Sandbox::new();
    for command in "help demo run init join status remove verify rebuild reload recover uninstall".split(' ') {
        let help = sandbox.succeed(pgchorus().arg(command).args((command != "help").then_some("--help")));
        assert!(help.contains("Example"), "{help}");
    }
}

#[test]
fn wrong_arguments_exit_with_2() {
    let sandbox = Sandbox::new();
    for (arguments, hint) in [
        (&["run"][..], "--config"),
        (&["run", "--config", "missing.toml"], "missing.toml: cannot be read"),
        (&["demo", "--nodes", "12"], "11"),
        (&["demo", "--protocol", "paxos"], "certify"),
    ] {
        let (code, output) = sandbox.run(pgchorus().args(arguments));
        assert!(code == Some(2) && output.contains(hint), "{arguments:?}: {output}");
    }
}

#[test]
fn a_wrong_config_names_the_file_the_key_and_the_remedy() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("n1.toml"), "name = 'n1'\nstatedir = 'state'\npostgres = 'host=a password=hunter2'")
        .unwrap();
    let outcome = sandbox.run(pgchorus().args(["run", "--config", "n1.toml"]));
    assert_eq!(outcome, (Some(2), "error: n1.toml: `statedir` is not a setting; did you mean `state_dir`?\n".into()));
}
