-- What may differ between servers, though a client would notice, or DDL would then be refused. The node's own sessions
-- hide the server's values of some settings, which therefore come from its files.
select 'the version of PostgreSQL', split_part(current_setting('server_version'), ' ', 1)
union all
select 'the setting ' || name, case when source <> 'client' then reset_val else coalesce(
    (select setting from pg_file_settings f where lower(f.name) = lower(s.name) and applied), boot_val) end
from pg_settings s
where name = any ('{DateStyle, IntervalStyle, TimeZone, default_text_search_config, default_transaction_isolation, fsync,
    full_page_writes, idle_in_transaction_session_timeout, lc_monetary, lc_numeric, lc_time, lock_timeout, max_connections,
    max_locks_per_transaction, max_stack_depth, password_encryption, search_path, shared_preload_libraries,
    standard_conforming_strings, statement_timeout, wal_level}')
union all
select 'the available extension ' || name, default_version from pg_available_extensions
