-- The settings that this session has from ALTER DATABASE or ALTER ROLE, each with the value that the server would give it.
--
-- Only those listed here may stay. So do custom settings, which PostgreSQL does not show, and only users' code reads.
load '$libdir/plpgsql';
with configured as materialized (select lower(name) as name, setting from pg_file_settings where applied)
select name, coalesce(
    (select min(setting) from configured where name = lower(s.name)),
    -- The server works these two out as it starts.
    case name when 'max_stack_depth' then '2MB' when 'timezone_abbreviations' then 'Default' end,
    boot_val, '')
from pg_settings s
where source in ('global', 'database', 'user', 'database user')
    and name !~ '^log_'
    -- Users' functions may rely on these, and ours mean the same under any value.
    and name not in ('default_text_search_config', 'plpgsql.variable_conflict')
