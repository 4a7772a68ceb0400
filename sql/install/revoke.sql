-- Takes away all privileges on what is ours, since the database's default privileges may have just given them away. The
-- code's own grants follow.
do $$
declare
    statement text;
begin
    for statement in
        select pgchorus.revoke_statement(concat_ws(' ', replace(o.type, 'view', 'table'), o.identity),
            array_remove(pgchorus.grantees(acl), owner))
        from pgchorus.own_object, pg_identify_object(classid, objid, 0) o where o.type <> 'event trigger'
        union all
        -- Generated functions are too many to lock, and are closed already unless a superuser has opened them.
        select pgchorus.revoke_statement('function ' || oid::regprocedure, '{}') from pg_proc
        where pronamespace = 'pgchorus'::regnamespace and proname ~ '_[0-9]+$' and 0 = any (pgchorus.grantees(proacl))
    loop
        execute statement;
    end loop;
end $$;
