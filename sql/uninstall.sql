-- Removes what is left once pgchorus.release_relations has freed the users' tables and sequences.
do $$
declare
    member record;
begin
    for member in
        select o.type, o.identity from pg_depend d join pg_extension e on e.oid = d.refobjid,
            pg_identify_object(d.classid, d.objid, 0) o
        where d.refclassid = 'pg_extension'::regclass and e.extname = 'plpgsql' and d.deptype = 'e'
            and o.identity ~ 'pgchorus'
            and not exists (select from pg_depend where classid = d.classid and objid = d.objid and deptype = 'i')
    loop
        execute format('alter extension plpgsql drop %s %s', member.type, member.identity);
        if member.type = 'event trigger' then
            execute format('drop event trigger %s', member.identity);
        end if;
    end loop;
end $$;
drop schema pgchorus cascade;
