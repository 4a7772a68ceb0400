//! Decides a statement's [`Kind`] from its first words.

use super::{
    Hints, InvalidSetting, Kind, Refusal, cursor::Cursor, database, ddl, maintenance, query, routine,
    splitter::defines_routine,
};

/// Also clears [`Hints::is_opaque`], if the statement is not.
pub fn classify(statement: Cursor, hints: &mut Hints) -> Kind {
    let invalid = hints.changes_setting.then(|| InvalidSetting::find(statement.clone())).flatten();
    let kind = invalid.map_or_else(|| by_first_words(statement, hints), Kind::Invalid);
    hints.is_opaque &= !matches!(
        kind,
        Kind::Begin | Kind::Commit { .. } | Kind::Rollback { .. } | Kind::Savepoint | Kind::Read | Kind::Session
    );
    kind
}

fn by_first_words(statement: Cursor, hints: &mut Hints) -> Kind {
    let mut rest = statement.clone();
    let Some(first) = rest.next().filter(|token| !token.is_string()) else { return Kind::Write };
    // The length tells a keyword from a quoted name with the same letters.
    let verb = first.name(rest.encoding());
    if verb.len() != first.text.len() {
        return Kind::Write;
    }
    match &*verb {
        b"select" | b"values" | b"table" | b"with" | b"(" | b"insert" | b"update" | b"delete" | b"merge" => {
            query::classify(statement, hints)
        }
        b"begin" => Kind::Begin,
        b"start" if rest.at("transaction") => Kind::Begin,
        b"commit" | b"rollback" if rest.at("prepared") => Kind::Refused(Refusal::TWO_PHASE_COMMIT),
        b"commit" | b"end" => chain(rest).map_or(Kind::Write, |chain| Kind::Commit { chain }),
        b"rollback" if rest.at("to") || rest.at("work|transaction to") => Kind::Savepoint,
        b"rollback" | b"abort" => chain(rest).map_or(Kind::Write, |chain| Kind::Rollback { chain }),
        b"savepoint" | b"release" => Kind::Savepoint,
        b"set" => set(rest),
        b"discard" if rest.at("all") => Kind::Forget(None),
        b"close" | b"load" | b"discard" => Kind::Local,
        b"reset" | b"show" | b"listen" | b"unlisten" | b"lock" | b"checkpoint" => Kind::Session,
        b"analyze" | b"analyse" | b"fetch" | b"move" => Kind::Local,
        b"vacuum" | b"cluster" | b"reindex" => maintenance::classify(&verb, rest),
        b"declare" => declare(rest),
        b"prepare" => prepare(rest),
        b"deallocate" => deallocate(rest).unwrap_or(Kind::Write),
        b"execute" => unless_refused(rest, Kind::Write),
        b"explain" => explain(rest),
        b"copy" => copy(rest),
        b"call" => unless_refused(rest, Kind::Routine { tables: Vec::new(), mentions_commit: false }),
        b"do" => routine::refusal(&rest).map_or_else(|| routine::describe(rest), Kind::Refused),
        b"create" | b"alter" | b"drop" if rest.at("tablespace") => Kind::Refused(Refusal::TABLESPACE),
        b"create" | b"alter" | b"drop" if rest.at("subscription") => Kind::Refused(Refusal::SUBSCRIPTION),
        b"create" | b"alter" | b"drop" if rest.at("database") => database::classify(statement).unwrap_or(Kind::Write),
        b"alter" if rest.at("system") => Kind::Refused(Refusal::ALTER_SYSTEM),
        b"create" if defines_routine(&statement) => {
            routine::refusal(&rest).map_or_else(|| Kind::Ddl(ddl::describe(statement)), Kind::Refused)
        }
        b"create" | b"alter" | b"drop" | b"truncate" | b"comment" | b"grant" | b"revoke" | b"security" | b"refresh"
        | b"import" | b"reassign" => Kind::Ddl(ddl::describe(statement)),
        _ => Kind::Write,
    }
}

/// For a statement that carries a query or arguments: `kind`, unless they hold something to refuse.
fn unless_refused(carried: Cursor, kind: Kind) -> Kind {
    query::survey(carried).map_or_else(Kind::Refused, |_| kind)
}

/// Whether a COMMIT or ROLLBACK chains, or `None` if it is malformed.
fn chain(mut rest: Cursor) -> Option<bool> {
    rest.eat("work|transaction");
    let chain = !rest.eat("and no chain") && rest.eat("and chain");
    rest.is_finished().then_some(chain)
}

fn set(mut rest: Cursor) -> Kind {
    if rest.eat("constraints") {
        return if rest.at(".|=|to") { Kind::Session } else { Kind::Local };
    }
    rest.eat("local|session");
    if rest.at("transaction snapshot") { Kind::ImportSnapshot } else { Kind::Session }
}

fn declare(mut rest: Cursor) -> Kind {
    rest.identifier();
    rest.skip_past("cursor");
    let kind = if rest.at("with hold") { Kind::Write } else { Kind::Local };
    unless_refused(rest, kind)
}

fn prepare(mut rest: Cursor) -> Kind {
    if rest.at("transaction") && !rest.at("transaction as|(") {
        return Kind::PrepareTransaction;
    }
    // EXECUTE will show only the name, so this is the one chance to refuse what it runs.
    rest.name().map_or(Kind::Write, |name| unless_refused(rest, Kind::Forget(Some(name.to_vec()))))
}

fn deallocate(mut rest: Cursor) -> Option<Kind> {
    // Alone, PREPARE is the name.
    if rest.clone().nth(1).is_some() {
        rest.eat("prepare");
    }
    let name = if rest.eat("all") { None } else { Some(rest.name()?.to_vec()) };
    rest.is_finished().then_some(Kind::Forget(name))
}

fn copy(mut rest: Cursor) -> Kind {
    rest.eat("binary");
    if rest.at("(") {
        unless_refused(rest, Kind::Copy)
    } else if query::names_catalog(&mut rest) && rest.skip_past("from") {
        Kind::Refused(Refusal::CATALOG_WRITE)
    } else {
        Kind::Copy
    }
}

fn explain(mut rest: Cursor) -> Kind {
    if explain_executes(&mut rest) { unless_refused(rest, Kind::Write) } else { Kind::Write }
}

/// Consumes the options of EXPLAIN.
fn explain_executes(rest: &mut Cursor) -> bool {
    let mut executes = rest.eat("analyze|analyse");
    rest.eat("verbose");
    if !executes && rest.eat("(") {
        let encoding = rest.encoding();
        while let Some(option) = rest.name() {
            let mut enabled = true;
            while let Some(value) = (!rest.at(",|)")).then(|| rest.next()).flatten() {
                enabled = !matches!(&*value.name(encoding).to_ascii_lowercase(), b"false" | b"off" | b"0");
            }
            if matches!(&*option, b"analyze" | b"analyse") {
                executes = enabled;
            }
            rest.eat(",");
        }
        rest.eat(")");
    }
    executes
}
