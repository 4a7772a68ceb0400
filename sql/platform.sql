-- What must be the same on every node, though the first may differ during an upgrade. $1 is the database in the node's connection string.
select what, coalesce(value, 'none')
from pg_database d, to_jsonb(d) fields, lateral (values
    ('PostgreSQL version', (current_setting('server_version_num')::int / 10000)::text),
    ('default encoding', pg_encoding_to_char(encoding)::text),
    ('default collation', concat_ws(' ', datcollate, fields ->> 'daticulocale', fields ->> 'datlocale')),
    ('default character classification', datctype::text),
    ('version of the default collation', pg_database_collation_actual_version(d.oid)),
    ('version of ICU', (select pg_collation_actual_version(oid) from pg_collation where collname = 'und-x-icu')),
    ('first superuser', (select rolname::text from pg_authid where oid = 10)),
    ('user in the connection string', session_user::text),
    ('database in the connection string', $1)
) _ (what, value)
where datname = 'template0'
