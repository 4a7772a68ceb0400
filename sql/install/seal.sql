-- pg_dump leaves out what belongs to a built-in extension, so a plain dump restores anywhere. It does show how an object's
-- privileges differ from those that it joined with, so this follows the code's grants, and a member has to join anew.
do $$
declare
    object record;
begin
    for object in
        select o.type, o.identity, exists (
            select from pg_depend d where (d.classid, d.objid, deptype) = (ours.classid, ours.objid, 'e')) as is_member
        from pgchorus.own_object ours, pg_identify_object(classid, objid, 0) o
    loop
        if object.is_member then
            execute format('alter extension plpgsql drop %s %s', object.type, object.identity);
        end if;
        execute format('alter extension plpgsql add %s %s', object.type, object.identity);
    end loop;
end $$;
