-- What in a server's settings would stop pgchorus, or deserves a look. Each row is as in check.sql.
select true, 'database ' || quote_ident(datname), 'it allows no connections, so it can be neither adopted nor copied.'
from pg_database where not datallowconn and datname <> 'template0'
union all select true, 'the server', 'it is a standby. Promote it.' where pg_is_in_recovery()
union all select false, 'setting ' || name, consequence from (values
    ('fsync', 'off', 'a power cut can damage this replica, which then needs `pgchorus rebuild`.'),
    ('full_page_writes', 'off', 'a power cut can damage this replica, which then needs `pgchorus rebuild`.'),
    ('log_statement', 'all', 'the log will hold the statements of the proxy too.')
) _ (name, value, consequence) where current_setting(name) = value
union all select false, 'setting max_prepared_transactions', 'two-phase commit will be refused.'
where current_setting('max_prepared_transactions') <> '0'
union all select false, 'setting synchronous_standby_names', 'commits through the proxy will not wait for standbys.'
where current_setting('synchronous_standby_names') <> ''
union all select false, 'pg_hba.conf, line ' || line_number::text,
    format('if this %s rule matches the proxy, clients on other machines will be refused unless allow_trust is set.', auth_method)
from pg_hba_file_rules
where auth_method in ('trust', 'peer', 'ident', 'cert') and database <> '{replication}'
    and (type = 'local') = (inet_client_addr() is null)
