-- `pgchorus init` makes unlogged tables logged, and fails on these two, which refer to each other.
do $$
declare
    key record;
begin
    select conname, pg_get_constraintdef(oid) as definition into strict key
    from pg_constraint where conrelid = 'worker_read_write_locks_mode'::regclass and contype = 'f';
    execute format('alter table worker_read_write_locks_mode drop constraint %I', key.conname);
    alter table worker_read_write_locks_mode set logged;
    alter table worker_read_write_locks set logged;
    execute format('alter table worker_read_write_locks_mode add constraint %I %s', key.conname, key.definition);
end $$
