-- Tracks which of users' routines name a sequence function, a lock, event_triggers or a custom setting.

-- nextval usually leaves no trace in its transaction, so one that a routine may have called has to be looked for.
-- Every commit asks whether any routine might, so the answer is the very body of pgchorus.routines_use_sequences.
-- That cannot be replaced while an extension's script runs, so this follows the outermost command.
create or replace function pgchorus.publish_routine_summary() returns void language plpgsql as $$
declare
    body constant text := (select 'select ' || uses_sequences::text from pgchorus.routine_summary);
begin
    if body is distinct from (select prosrc from pg_proc where oid = to_regproc('pgchorus.routines_use_sequences')) then
        perform pgchorus.execute_internal(format(
            'create or replace function pgchorus.routines_use_sequences() returns bool language sql stable as %L', body));
    end if;
end $$;
select pgchorus.publish_routine_summary();
grant execute on function pgchorus.routines_use_sequences to public;

-- What a routine says, or has among its settings, if it turns event triggers off or on.
create or replace function pgchorus.event_triggers_pattern() returns text language sql immutable
return E'(set|local|session|set_config)\\W+event_triggers\\M|[{,]event_triggers=';

-- What a routine says if it may change a catalog unseen. Such a one calls for the same thorough look as nextval does.
create or replace function pgchorus.catalog_write_pattern() returns text language sql immutable
return E'\\m(update|delete\\s+from|(insert|merge)\\s+into)\\s+(only\\s+)?"?pg_(?!temp)|' || pgchorus.event_triggers_pattern();

-- What a routine or view says if it locks rows or a table. That calls for a thorough look too.
create or replace function pgchorus.locking_pattern() returns text language sql immutable
return E'\\mfor\\s+(update|share|no\\s+key\\s+update|key\\s+share)\\M|(^|[;''$\\n]|\\m(begin|then|else|loop))\\s*lock\\s+[\\w"%]';

create or replace function pgchorus.large_object_writers() returns text language sql immutable
return 'lo_(creat|create|import|from_bytea|put|truncate|truncate64|unlink)|lowrite';

-- What a routine says if it may change a large object, a role or a database.
create or replace function pgchorus.untriggered_write_pattern() returns text language sql stable
return format(E'\\m(%s|grant|revoke|(create|alter|drop|on)\\s+(role|user|group|database))\\M', pgchorus.large_object_writers());

-- The functions that users' operators, casts and aggregates call. PostgreSQL records no dependency on one of its own.
create or replace view pgchorus.indirect_call (object, routine) as
select oid, oprcode from pg_operator where oid >= 16384
union all select oid, castfunc from pg_cast where oid >= 16384
union all select aggfnoid, unnest(array[aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn])
from pg_aggregate where aggfnoid >= 16384::oid;

-- Those objects count as routines here, as do views, rules, domains and tables, with whatever a statement runs of theirs.
-- The defaults of a table that depend on a sequence are left out, since its capture knows them.
create or replace function pgchorus.routine_text(object oid) returns text language plpgsql stable as $$
begin
    return concat(
        (select concat(prosrc, pg_get_function_sqlbody(oid), proconfig, pg_get_expr(proargdefaults, 0)) from pg_proc
         where oid = object and pronamespace <> 'pgchorus'::regnamespace),
        (select pg_get_viewdef(oid) from pg_class where oid = object and relkind = 'v'),
        (select pg_get_ruledef(oid) from pg_rewrite where oid = object),
        (select typdefault from pg_type where oid = object),
        (select string_agg(routine::text, ' ') from pgchorus.indirect_call c where c.object = routine_text.object),
        (select string_agg(pg_get_expr(adbin, adrelid), ' ') from pg_attrdef a
         where adrelid = object and ((select relkind = 'v' from pg_class where oid = object) or not exists (
             select from pg_depend join pg_sequence on seqrelid = refobjid where (classid, objid) = (a.tableoid, a.oid)))));
end $$;

create or replace function pgchorus.record_references(routine_oid oid) returns void language plpgsql as $$
declare
    body constant text := pgchorus.routine_text(routine_oid);
    locks bool;
    draws bool;
    drew bool;
begin
    select bool_or(word = 'sequence') into drew from pgchorus.routine_reference where routine = routine_oid;
    if body = '' and drew is null then
        return;
    end if;
    locks := body ~* pgchorus.locking_pattern();
    draws := locks or body ~* '(next|set)val' or body ~* pgchorus.catalog_write_pattern();
    delete from pgchorus.routine_reference where routine = routine_oid;
    insert into pgchorus.routine_reference (routine, word)
    select routine_oid, 'sequence' where draws
    union select routine_oid, 'lock' where locks
    union select routine_oid, 'event_triggers' where body ~* pgchorus.event_triggers_pattern()
    union select routine_oid, pgchorus.custom_settings(body);
    if draws or drew then
        -- The lock lets the next statement see what others have changed meanwhile.
        perform from pgchorus.routine_summary for update;
        update pgchorus.routine_summary
        set uses_sequences = exists (select from pgchorus.routine_reference where word = 'sequence');
    end if;
end $$;

-- Matches an expression tree that calls one of some built-in functions.
create or replace function pgchorus.call_pattern(names text) returns text language sql stable
return (select format(':funcid (%s) ', string_agg(oid::text, '|')) from pg_proc
        where oid < 16384 and proname ~ format('^(%s)$', names));

-- For a database that already holds some. Printing a view locks its tables, so only those that can matter are printed.
create or replace function pgchorus.adopt_routines() returns void language plpgsql as $$
declare
    calls constant text := pgchorus.call_pattern('nextval|setval|current_setting|set_config');
begin
    perform pgchorus.place_stand_ins(), pgchorus.note_foreign_libraries();
    perform pgchorus.record_references(oid) from pg_proc where oid >= 16384 and pronamespace <> 'pgchorus'::regnamespace;
    perform pgchorus.record_references(object) from (
        select case rulename when '_RETURN' then ev_class else oid end, ev_class from pg_rewrite
            where ev_action::text ~ calls or ev_action::text ~ ':hasForUpdate true'
        union select adrelid, adrelid from pg_attrdef where adbin::text ~ calls) _ (object, relation)
    join pg_class on oid = relation where oid >= 16384 and relnamespace <> 'pgchorus'::regnamespace and relpersistence <> 't';
    perform pgchorus.record_references(oid) from pg_type where oid >= 16384 and typdefaultbin::text ~ calls;
    perform pgchorus.record_references(object) from pgchorus.indirect_call group by object;
    perform pgchorus.publish_routine_summary();
end $$;
call pgchorus.pin_settings('pgchorus.adopt_routines');

-- PostgreSQL cannot list custom settings, so those that matter are found by the calls that read them. A name
-- that ends in a dot is only the start of one, as in current_setting('app.' || key).
create or replace function pgchorus.custom_settings(source text) returns setof text language plpgsql immutable as $$
begin
    return query select lower(m[1]) from regexp_matches(source, E'current_setting\\s*\\(\\s*''+(\\w+\\.[\\w.]*)''', 'gi') m
    where lower(m[1]) not like 'pgchorus.%';
end $$;

-- Whether a query that calls no function by name might still change what only an extraction would notice: either a view,
-- a policy, an operator or a cast calls such a built-in function, or one of those calls a routine, and some routine might.
create or replace function pgchorus.hides_writes() returns bool language plpgsql stable as $$
declare
    calls constant text := pgchorus.call_pattern('nextval|setval|ts_stat|' || pgchorus.large_object_writers());
begin
    return exists (select from pg_rewrite where oid >= 16384 and ev_action::text ~ calls)
        or exists (select from pg_policy where polqual::text ~ calls)
        or exists (select from pgchorus.indirect_call where format(':funcid %s ', routine::oid) ~ calls)
        or exists (select from pg_depend d join pg_proc p on p.oid = d.refobjid
                   where d.classid = any ('{pg_rewrite, pg_policy, pg_operator, pg_cast}'::regclass[])
                       and d.refclassid = 'pg_proc'::regclass and p.oid >= 16384 and p.probin is null
                       and p.pronamespace <> 'pgchorus'::regnamespace)
        and exists (select from pg_proc where oid >= 16384 and pronamespace <> 'pgchorus'::regnamespace
                    and concat(prosrc, pg_get_function_sqlbody(oid))
                        ~* concat_ws('|', E'\\m(next|set)val\\M', pgchorus.untriggered_write_pattern(),
                            pgchorus.catalog_write_pattern()));
end $$;

-- Whether some routine or rule has a command such as NOTIFY in it, or calls the built-in function that is named after it.
create or replace function pgchorus.routines_mention(command text) returns bool language plpgsql stable as $$
declare
    calls constant text := pgchorus.call_pattern('pg_' || command);
begin
    return exists (select from pg_proc where oid >= 16384 and pronamespace <> 'pgchorus'::regnamespace
                   and concat_ws(' ', prosrc, pg_get_function_sqlbody(oid)) ~* (command || E'\\M|^triggered_change_'))
        or exists (select from pg_rewrite where oid >= 16384
                   and (ev_action::text ~* ('[{]' || command) or ev_action::text ~ calls));
end $$;
