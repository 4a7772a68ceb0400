-- Roles and the properties of databases. Their commands fire no event trigger and may hold plain passwords, so they
-- are replicated by state: a transaction that touched them records how they stand, and the difference is shipped.

-- How many rows of a catalog this session has changed since it last reported its statistics, which it does when idle.
create or replace function pgchorus.catalog_changes(catalog regclass) returns bigint language sql volatile
return pg_stat_get_xact_tuples_inserted(catalog) + pg_stat_get_xact_tuples_updated(catalog)
    + pg_stat_get_xact_tuples_deleted(catalog);
grant execute on function pgchorus.catalog_changes to public;

create or replace function pgchorus.large_object_changes() returns bigint language sql volatile
return pgchorus.catalog_changes('pg_largeobject') + pgchorus.catalog_changes('pg_largeobject_metadata');
grant execute on function pgchorus.large_object_changes to public;

create or replace function pgchorus.shared_changes() returns bigint language sql volatile
return pgchorus.catalog_changes('pg_authid') + pgchorus.catalog_changes('pg_auth_members')
    + pgchorus.catalog_changes('pg_db_role_setting') + pgchorus.catalog_changes('pg_database')
    + pgchorus.catalog_changes('pg_shdescription') + pgchorus.catalog_changes('pg_parameter_acl')
    + pgchorus.catalog_changes('pg_tablespace');
grant execute on function pgchorus.shared_changes to public;

-- Memberships, and privileges on what no database holds. One that `is_passed_on` rests on its grantor's right to grant
-- the `subject`. Before PostgreSQL 16 the grantor of a membership means nothing. `owners_undo` revokes the privilege
-- as its owner would.
create or replace view pgchorus.shared_grant (
    subject, grantor, grantee, is_grantable, is_passed_on, rank, make, undo, owners_undo
) as
select roleid::text, grantor, member, admin_option, options ? 'set_option' and grantor <> 10,
    case when admin_option then 2 else 3 end,
    jsonb_build_array('grant ', roleid::bigint, ' to ', member::bigint) || case
        when options ? 'set_option' then jsonb_build_array(
            format(' with admin %s, inherit %s, set %s granted by ',
                admin_option::text, options ->> 'inherit_option', options ->> 'set_option'), grantor::bigint)
        when admin_option then '[" with admin option"]' else '[]' end,
    jsonb_build_array('revoke ', roleid::bigint, ' from ', member::bigint) || case
        when options ? 'set_option' then jsonb_build_array(' granted by ', grantor::bigint) else '[]' end,
    null
from pg_auth_members m, to_jsonb(m) options
union all
select subject, grantor, grantee, is_grantable, grantor <> owner, 5,
    opening || jsonb_build_array(format('grant %s to ', subject), holder,
        case when is_grantable then ' with grant option' else '' end) || closing,
    opening || jsonb_build_array(format('revoke %s from ', subject), holder) || closing,
    jsonb_build_array(format('revoke %s from ', subject), holder)
from (select format('database %I', datname), datdba, coalesce(datacl, acldefault('d', datdba)) from pg_database
      union all select format('tablespace %I', spcname), spcowner, spcacl from pg_tablespace
      union all select format('parameter %I', parname), 10, paracl from pg_parameter_acl) _ (object, owner, acl),
    aclexplode(acl),
    lateral (select format('%s on %s', privilege_type, object),
        case grantee when 0 then '"public"' else to_jsonb(grantee::bigint) end,
        case grantor when owner then '[]' else demotion || jsonb_build_array('set role ', grantor::bigint, E';\n') end,
        case grantor when owner then '[]' else jsonb_build_array(E';\nreset role') || promotion end
        -- A superuser grants as the owner, so a grantor that has become one steps down meanwhile.
        from (select coalesce(jsonb_agg(jsonb_build_array('alter role ', oid::bigint, E' nosuperuser;\n')) -> 0, '[]'),
                  coalesce(jsonb_agg(jsonb_build_array(E';\nalter role ', oid::bigint, ' superuser')) -> 0, '[]')
              from pg_authid where oid = grantor and rolsuper
                  and oid not in (select nspowner from pg_namespace where nspname = 'pgchorus')) _ (demotion, promotion)
    ) g (subject, holder, opening, closing)
where grantee <> owner;

-- Each fact has the statement that makes it true and, unless another fact will replace it, one that undoes it.
-- A statement is an array of pieces: text, a role's OID for its name, or such an OID in an array for the name as a
-- literal. So renaming a role changes no fact.
--
-- Facts are made in the order of `rank` and `depth`, which counts the grants that a grant rests on, and undone in the
-- reverse. `basis` changes with any of those, so that what rests on a grant is out of the way while that is replaced.
create or replace view pgchorus.shared_fact (rank, make, undo, depth, basis, owners_undo) as
with recursive shared_grant as (table pgchorus.shared_grant),
chain (subject, holder, depth) as (
    select subject, grantee, 1 from shared_grant where is_grantable and not is_passed_on
    union
    select subject, grantee, depth + 1 from chain join shared_grant using (subject)
    where grantor = holder and is_grantable and is_passed_on
        and depth <= (select count(*) from shared_grant where is_grantable and is_passed_on)
)
select 1, jsonb_build_array('alter role ', oid::bigint, concat_ws(' ', '',
        case when rolsuper then 'superuser' else 'nosuperuser' end,
        case when rolinherit then 'inherit' else 'noinherit' end,
        case when rolcreaterole then 'createrole' else 'nocreaterole' end,
        case when rolcreatedb then 'createdb' else 'nocreatedb' end,
        case when rolcanlogin then 'login' else 'nologin' end,
        case when rolreplication then 'replication' else 'noreplication' end,
        case when rolbypassrls then 'bypassrls' else 'nobypassrls' end,
        'connection limit', rolconnlimit, 'password', quote_nullable(rolpassword),
        'valid until ' || quote_literal(rolvaliduntil))), null::jsonb, 0, null, null::jsonb
from pg_authid where rolname !~ '^pg_'
union all
select rank, make, undo, case when is_passed_on then depth else 0 end, case when is_passed_on then basis end, owners_undo
from shared_grant g
left join (select subject, holder, min(depth) from chain group by 1, 2) c (subject, grantor, depth) using (subject, grantor)
left join (select subject, md5(string_agg(make::text, '' order by make::text)) from shared_grant where is_grantable group by 1)
    b (subject, basis) using (subject)
union all
select 4, jsonb_build_array(format('alter database %I owner to ', datname), datdba::bigint,
        format('; alter database %I connection limit %s is_template %s allow_connections %s',
            datname, datconnlimit, datistemplate::text, datallowconn::text)), null, 0, null, null
from pg_database where datconnlimit >= -1
union all
-- An owner has every privilege, unless it has given one up.
select 8, jsonb_build_array(format('revoke %s on database %I from ', privilege, datname), datdba::bigint),
    jsonb_build_array(format('grant %s on database %I to ', privilege, datname), datdba::bigint), 0, null, null
from pg_database, unnest('{CREATE, CONNECT, TEMPORARY}'::text[]) privilege
where datacl is not null and not aclcontains(datacl, makeaclitem(datdba, datdba, privilege, false))
union all
select 6, make, undo, 0, null, null from pgchorus.role_setting_fact
union all
select 7, object || to_jsonb(format(' is %L', description)), object || '" is null"', 0, null, null
from pg_shdescription, lateral (
    select jsonb_build_array('comment on role ', objoid::bigint) where classoid = 'pg_authid'::regclass
    union all select jsonb_build_array(format('comment on database %I', datname)) from pg_database
        where classoid = 'pg_database'::regclass and oid = objoid
    union all select jsonb_build_array(format('comment on tablespace %I', spcname)) from pg_tablespace
        where classoid = 'pg_tablespace'::regclass and oid = objoid) _ (object);

create or replace function pgchorus.shared_state() returns text language plpgsql stable as $$
begin
    return jsonb_build_object(
        'roles', (select jsonb_object_agg(oid, rolname) from pg_authid),
        'facts', (select jsonb_agg(f) from pgchorus.shared_fact f));
end $$;
call pgchorus.pin_settings('pgchorus.shared_state');

-- The shared catalogs hold bytes as each database wrote them. One that the others cannot read would fail every change of
-- roles there, and every full copy.
create or replace function pgchorus.check_shared_encoding(state text) returns void language plpgsql stable as $$
begin
    perform length(convert_to(state, getdatabaseencoding()), pg_encoding_to_char(encoding)) from pg_database
    where datname = 'template0' and pg_encoding_to_char(encoding) <> getdatabaseencoding();
exception when character_not_in_repertoire then
    perform pgchorus.refuse('a name, comment or setting of a role or database in another encoding than the server''s',
        'Run the command in a database that has the server''s default encoding.');
end $$;

-- Records the state if it may have changed since it was last recorded. `replayed` says that the change was made by
-- DDL, such as an extension's script, whose replay makes it on the other nodes too.
create or replace function pgchorus.record_shared_state(replayed bool default false) returns void language plpgsql as $$
declare
    changes constant bigint := pgchorus.shared_changes();
    state text;
begin
    if changes > 0 and current_setting('transaction_read_only') = 'off' and not exists (
        select from pgchorus.capture where xid = pg_current_xact_id() and kind = 's' and subject = changes::text)
    then
        state := pgchorus.shared_state();
        if state::jsonb @? '$.facts[*] ? (@.depth == null)' then
            perform pgchorus.refuse('a grant whose grantor has lost the right to make it',
                'Revoke that grant first, or take the right away with REVOKE ... CASCADE.');
        end if;
        perform pgchorus.check_shared_encoding(state);
        perform pgchorus.add_record('s', changes::text, case when replayed then 'replayed' end, state);
        perform pg_stat_force_next_flush();
    end if;
end $$;

-- Follows the script of an extension. One may derive a setting of the database from those of its session, as
-- postgis_topology does, and its replay then sets another. The record of kind o conflicts with any other change to it.
create or replace function pgchorus.record_database_settings() returns void language plpgsql as $$
begin
    perform pgchorus.add_operation('change_roles', jsonb_build_object('statements', pgchorus.copy_database_settings()));
    perform pgchorus.add_record('o', null);
end $$;

create or replace function pgchorus.render_statement(pieces jsonb, roles jsonb) returns text language sql immutable
return (select string_agg(case jsonb_typeof(piece)
            when 'string' then piece #>> '{}'
            when 'number' then quote_ident(roles ->> (piece #>> '{}'))
            else quote_literal(roles ->> (piece ->> 0)) end, '' order by place)
        from jsonb_array_elements(pieces) with ordinality _ (piece, place));

-- The statements that lead from one state to another, or null if they are the same.
-- Roles that lose their name step aside first, since another may be about to take it.
create or replace function pgchorus.shared_difference(before jsonb, after jsonb) returns text language sql stable
return (
    with role as (
        select coalesce(b.key, a.key) as oid, b.value as old_name, a.value as new_name,
            'pgchorus renaming ' || b.key as interim
        from jsonb_each_text(before -> 'roles') b full join jsonb_each_text(after -> 'roles') a on a.key = b.key
        where b.value is distinct from a.value
    ), undone (fact) as (
        select jsonb_array_elements(before -> 'facts') except select jsonb_array_elements(after -> 'facts')
    )
    select string_agg(statement, E';\n' order by stage, rank, depth, statement) from (
        select 1, -(fact ->> 'rank')::int, -(fact ->> 'depth')::int, pgchorus.render_statement(fact -> 'undo', before -> 'roles')
        from undone where fact -> 'undo' <> 'null'
        -- Release 0.1.0 recorded a privilege that was passed on as the owner's, on every node but its origin.
        union all select 1, -(fact ->> 'rank')::int, -(fact ->> 'depth')::int,
            pgchorus.render_statement(fact -> 'owners_undo', before -> 'roles')
        from undone where fact -> 'owners_undo' not in ('null', fact -> 'undo') and not exists (
            select from jsonb_array_elements(after -> 'facts') kept where kept -> 'owners_undo' = fact -> 'owners_undo')
        union all select 2, 0, 0, format('alter role %I rename to %I', old_name, interim) from role where old_name is not null
        union all select 3, 0, 0, case when old_name is null then format('create role %I', new_name)
            else format('alter role %I rename to %I', interim, new_name) end from role where new_name is not null
        union all select 4, (fact ->> 'rank')::int, (fact ->> 'depth')::int, pgchorus.render_statement(fact -> 'make', after -> 'roles')
        from (select jsonb_array_elements(after -> 'facts') except select jsonb_array_elements(before -> 'facts')) _ (fact)
        union all select 5, 0, 0, format('drop role %I', interim) from role where new_name is null
    ) _ (stage, rank, depth, statement));

-- Whether a change may take from some role a right that DDL running meanwhile has relied on.
create or replace function pgchorus.revokes_rights(before jsonb, after jsonb) returns bool language sql immutable
return not (after -> 'roles') @> (before -> 'roles')
    or exists (select jsonb_array_elements(before -> 'facts') except select jsonb_array_elements(after -> 'facts'))
    or exists (select jsonb_path_query(after, '$.facts[*] ? (@.rank == 8)') except select jsonb_array_elements(before -> 'facts'));

-- Whether a state would keep the node itself, on whose connection this runs, out of a database that it now serves.
create or replace function pgchorus.locks_out(state jsonb) returns bool language sql stable
return exists (
    select from pg_authid where rolname = session_user and not exists (
        select from jsonb_array_elements(state -> 'facts') fact
        where state -> 'roles' ->> oid::text = rolname and fact -> 'rank' = '1' and fact -> 'make' ->> 1 = oid::text
            and fact -> 'make' ->> 2 ~ '^ superuser [a-z ]* login '))
    or exists (
    select from pg_database, jsonb_array_elements(state -> 'facts') fact
    where datallowconn and fact -> 'rank' = '4' and fact -> 'make' ->> 0 = format('alter database %I owner to ', datname)
        and fact -> 'make' ->> 2 like '% allow_connections false');

-- What a state does to the password of the node's own role.
create or replace function pgchorus.own_password(state jsonb) returns table (verifier text, is_changed bool, expires_sooner bool)
language sql stable
begin atomic
    select verifier, verifier is distinct from rolpassword,
        (substring(attributes from ' valid until ''([^'']*)''$')::timestamptz < coalesce(rolvaliduntil, 'infinity')) is true
    from (
        select rolpassword, rolvaliduntil, fact -> 'make' ->> 2 as attributes
        from pg_authid, jsonb_array_elements(state -> 'facts') fact
        where rolname = session_user and fact -> 'rank' = '1' and fact -> 'make' ->> 1 = oid::text offset 0) _,
        substring(attributes from ' password ''([^'']*)''') verifier;
end;
