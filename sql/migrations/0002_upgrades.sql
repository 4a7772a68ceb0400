-- What upgrades need, and the field's names for some tables.

-- A publication of all tables forbids updates and deletes on any that has no replica identity.
alter table pgchorus.node replica identity full;
alter table pgchorus.dead_row replica identity full;

-- `format` counts the migrations that this database has had. This is the format in force in the cluster, as of the
-- database's version. It decides how keys are hashed.
alter table pgchorus.node add cluster_format int not null default 1;

-- One row for each migration, and one for the code.
create table pgchorus.installed (name text primary key, checksum text not null);

-- The relations whose generated functions have yet to be renewed, after new code or a new format.
create table pgchorus.stale_relation (relid oid primary key);

-- The databases that allow no connections, and that the node has to open for a moment. Only the home database has any.
create table pgchorus.closed_database (datid oid primary key);

alter table pgchorus.capture rename claims to keys;
alter table pgchorus.armed rename to pending_guard;
alter table pgchorus.tick rename to command_probe;
alter table pgchorus.mention rename to routine_reference;
alter index pgchorus.armed_pkey rename to pending_guard_pkey;
alter index pgchorus.mention_pkey rename to routine_reference_pkey;
alter index pgchorus.mention_routine_idx rename to routine_reference_routine_idx;

-- One row, which sums up the routines of users.
create table pgchorus.routine_summary (uses_sequences bool primary key, may_cut_statements_short bool not null default false);
insert into pgchorus.routine_summary select exists (select from pgchorus.routine_reference where word = 'sequence');

alter table pgchorus.installed enable row level security;
alter table pgchorus.stale_relation enable row level security;
alter table pgchorus.closed_database enable row level security;
alter table pgchorus.routine_summary enable row level security;

-- The logged tables are about to get OIDs at which row security does not hold. So only the secret's hash is kept.
alter table pgchorus.node rename secret to secret_hash;
update pgchorus.node set secret_hash = sha256(secret_hash);

-- A row here has queued the check that follows the queries of held cursors.
create unlogged table pgchorus.pending_cursor_check (changes bigint not null);
alter table pgchorus.pending_cursor_check enable row level security;

-- Some column stores OIDs and prints names.
alter table pgchorus.relation add names_objects bool not null default false;

-- The columns with XML within them.
alter table pgchorus.relation add xml_columns int2[] not null default '{}';

-- Runs of rows are written once and read once. LZ4 costs less than that saves, whereas pglz would cost more.
do $$ begin
    alter table pgchorus.capture alter old set compression lz4, alter new set compression lz4,
        alter old set storage extended, alter new set storage extended;
exception when feature_not_supported then
    null;
end $$;

-- For a commit that may have overtaken others of its group: the version before that group.
alter table pgchorus.version add follows bigint;

-- The sequence has kept its increment, for a single writer.
alter table pgchorus.sequence add is_dense bool not null default false;

-- A routine that may commit is running in `backend`, and the node's session `escort` gives the verdicts on its commits.
create unlogged table pgchorus.escort (
    backend int primary key,
    backend_start timestamptz not null,
    escort int not null,
    escort_start timestamptz not null,
    token text not null,
    lockings jsonb not null,
    wants_dependencies bool not null
);
alter table pgchorus.escort enable row level security;

-- The guard has queued this row itself, while its transaction was committing.
alter table pgchorus.pending_guard add is_at_commit bool not null default false;

-- Only the number of rows that a session has inserted matters. See code/large_objects.sql.
create unlogged table pgchorus.large_object_tally ();
alter table pgchorus.large_object_tally enable row level security;

-- Tells which base backup the server had last been started from when the database was enrolled. After another, it is a
-- restored copy, and no longer the member that it was taken from.
alter table pgchorus.node add backup_label text;
update pgchorus.node set backup_label = pg_read_file('backup_label.old', 0, 4096, true);
