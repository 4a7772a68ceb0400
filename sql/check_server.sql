-- What in a server's settings would stop pgchorus, or deserves a look. Each row is as in check.sql.
-- $1 says that clients are relayed over TCP, whatever this connection is.
select true, 'database ' || quote_ident(datname), 'it allows no connections, so it can be neither adopted nor copied.'
from pg_database where not datallowconn and datname <> 'template0'
union all select true, 'the server', 'it is a standby. Promote it.' where pg_is_in_recovery()
union all select false, 'setting ' || name, consequence from (values
    ('fsync', 'off', 'a power cut can damage this replica, which then needs `pgchorus rebuild`.'),
    ('full_page_writes', 'off', 'a power cut can damage this replica, which then needs `pgchorus rebuild`.'),
    ('log_statement', 'all', 'the log will hold the statements of the proxy too.'),
    ('cron.log_run', 'on', 'pg_cron would write its log past the proxy, and its scheduler would keep failing. Set it to off.'),
    ('cron.use_background_workers', 'on', 'jobs would run on every node, past the proxy, and could not write. Set it to off.')
) _ (name, value, consequence) where current_setting(name, true) = value
union all select false, 'setting cron.host',
    'each job connects to this host, on the port of the proxy through which it was scheduled. On every node, that must be its own proxy.'
where current_setting('cron.host', true) is not null
union all select false, 'pg_cron', 'its scheduler has ended, so no job runs while this node is the writer. Restart the server.'
where current_setting('cron.host', true) is not null and not pg_is_in_recovery()
    and not exists (select from pg_stat_activity where backend_type = 'pg_cron launcher')
union all select false, 'setting max_prepared_transactions', 'two-phase commit will be refused.'
where current_setting('max_prepared_transactions') <> '0'
union all select false, 'setting synchronous_standby_names', 'commits through the proxy will not wait for standbys.'
where current_setting('synchronous_standby_names') <> ''
union all select false, 'pg_hba.conf, line ' || line_number::text,
    format('if this %s rule matches the proxy, clients on other machines will be refused unless allow_trust is set.', auth_method)
from pg_hba_file_rules
where auth_method in ('trust', 'peer', 'ident', 'cert') and database <> '{replication}'
    and (type = 'local') = (inet_client_addr() is null and not $1)
