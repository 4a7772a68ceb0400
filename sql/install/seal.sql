-- Takes away all privileges on what is ours, and hides it from pg_dump. The code's own grants follow.
do $$
declare
    object record;
begin
    for object in
        select o.type, o.identity, owner, acl, exists (
            select from pg_depend d where (d.classid, d.objid) = (ours.classid, ours.objid) and deptype in ('e', 'i')
        ) as is_hidden
        from (
            select tableoid, oid, nspowner, nspacl from pg_namespace where nspname = 'pgchorus'
            union all select tableoid, oid, relowner, relacl from pg_class
                where relnamespace = 'pgchorus'::regnamespace and relkind in ('r', 'v')
            union all select t.tableoid, t.oid, typowner, typacl from pg_type t join pg_class c on c.oid = typrelid
                where typnamespace = 'pgchorus'::regnamespace and relkind = 'c'
            union all select tableoid, oid, evtowner, null from pg_event_trigger where evtname ~ '^[!~]pgchorus '
            -- Generated functions are too many to lock, and are closed already unless a superuser has opened them.
            union all select tableoid, oid, proowner, proacl from pg_proc
                where pronamespace = 'pgchorus'::regnamespace
                    and (proname !~ '_[0-9]+$' or 0 = any (pgchorus.grantees(proacl)))
        ) ours (classid, objid, owner, acl), pg_identify_object(classid, objid, 0) o
    loop
        -- The database may have default privileges that have just given these away.
        if object.type <> 'event trigger' then
            execute pgchorus.revoke_statement(concat_ws(' ', replace(object.type, 'view', 'table'), object.identity),
                array_remove(pgchorus.grantees(object.acl), object.owner));
        end if;
        -- pg_dump leaves out what belongs to a built-in extension, so a plain dump restores anywhere.
        if not object.is_hidden then
            execute format('alter extension plpgsql add %s %s', object.type, object.identity);
        end if;
    end loop;
end $$;
