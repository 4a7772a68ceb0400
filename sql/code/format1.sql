-- Format 1 has no typed operations. Its write sets, and the statements of a full copy, are SQL text that calls these
-- functions, and that inserts into pgchorus.dead and pgchorus.dead_row. None of those names may change.

create or replace function pgchorus.align(relation oid, reached numeric) returns void language sql
return pgchorus.align_sequence(relation, reached);

create or replace function pgchorus.confine(name text, low bigint, high bigint) returns void language sql
return pgchorus.clamp_sequence(name, low, high);

create or replace function pgchorus.follow_owners() returns void language sql
return pgchorus.refresh_owners();

create or replace function pgchorus.forget_dead(ids text[]) returns void language sql
return pgchorus.delete_aborted(ids);

create or replace function pgchorus.match_names(tables regclass[], wanted text[]) returns void language sql
return pgchorus.rename_owned_relations(tables, wanted);

create or replace function pgchorus.set_counter(name text, column_name name, is_counter bool) returns void language sql
return pgchorus.store_counter(name, column_name, is_counter);

create or replace function pgchorus.set_missing_value(name text, column_name text, value text) returns void language sql
return pgchorus.store_missing_value(name, column_name, value);

-- Takes format 1's `truncate only a.b, only c.d cascade`, which cannot always be run as it stands.
create or replace function pgchorus.replay_truncate(statement text) returns void language sql
return pgchorus.truncate_tables(array(select m[1] from regexp_matches(statement, 'only ((?:"[^"]*"|[^ ,"])+)', 'g') m));
