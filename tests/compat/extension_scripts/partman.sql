create schema partman;
create extension pg_partman schema partman;

-- By time. The rows of the past start in the default partition.
create table reading (id int, taken timestamptz not null, value int) partition by range (taken);
create table reading_template (like reading, primary key (id));
select partman.create_parent('public.reading', 'taken', 'native', 'daily', p_premake := 2,
    p_template_table := 'public.reading_template');
insert into reading select n, current_date - n % 8 + time '12:00', n from generate_series(1, 400) n;
select count(*) from only reading_default;
call partman.partition_data_proc('public.reading', p_wait := 0);
select count(*) from only reading_default;
update partman.part_config set premake = 4, retention = '5 days', retention_keep_table = false, infinite_time_partitions = true;
call partman.run_maintenance_proc();
select * from partman.show_partitions('public.reading');
select count(*) from reading;

-- By number, from a table that has the rows.
create table old_entry (id bigint primary key, body text);
insert into old_entry select n, md5(n::text) from generate_series(1, 450) n;
create table entry (id bigint primary key, body text) partition by range (id);
select partman.create_parent('public.entry', 'id', 'native', '100', p_premake := 2, p_constraint_cols := '{body}');
call partman.partition_data_proc('public.entry', p_wait := 0, p_source_table := 'public.old_entry');
select partman.run_maintenance('public.entry');
insert into entry values (650, 'late');
call partman.run_maintenance_proc();
select tableoid::regclass::text, count(*) from entry group by 1 order by 1;
select * from partman.show_partitions('public.entry');
call partman.run_analyze();
call partman.undo_partition_proc('public.entry', p_wait := 0, p_target_table := 'public.old_entry', p_keep_table := false);
select count(*), (select count(*) from partman.part_config) from old_entry;
