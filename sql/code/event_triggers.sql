-- Turns on the capture of DDL, once all that it calls is there.

-- Event triggers fire in the order of their names, which puts users' own outside these.
create event trigger "~pgchorus caller" on ddl_command_start execute function pgchorus.record_caller();
create event trigger "~pgchorus start" on ddl_command_start execute function pgchorus.command_starts();
create event trigger "!pgchorus rewrite" on table_rewrite execute function pgchorus.table_rewritten();
create event trigger "!pgchorus drop" on sql_drop execute function pgchorus.objects_dropped();
create event trigger "!pgchorus end" on ddl_command_end execute function pgchorus.command_ends();

-- Under session_replication_role = replica too.
alter event trigger "~pgchorus caller" enable always;
alter event trigger "~pgchorus start" enable always;
alter event trigger "!pgchorus rewrite" enable always;
alter event trigger "!pgchorus drop" enable always;
alter event trigger "!pgchorus end" enable always;
