-- Every extension of contrib has been created.

create table typed (id int primary key, name citext unique, box cube, pairs hstore, numbers int[], book isbn13 unique,
    path ltree, span seg, place earth, words text, code uuid default uuid_generate_v4(), wanted query_int, pattern lquery);
create index on typed using gist (box);
create index on typed using gin (pairs);
create index on typed using gist (pairs);
create index on typed using gin (numbers gin__int_ops);
create index on typed using gist (numbers gist__intbig_ops);
create index on typed using hash (book);
create index on typed using gist (path);
create index on typed using gist (span);
create index on typed using gist (place);
create index on typed using gin (words gin_trgm_ops);
create index on typed using gin (id, words);
create index on typed using bloom (id, words) with (length = 80, col1 = 2);
insert into typed (id, name, box, pairs, numbers, book, path, span, place, words, wanted, pattern)
select n, 'Name' || n, cube(array[n / 7.0, 0.1], array[n, 1e10]), hstore(array['n', n::text, 'a"b', null]), array[n, n + 1],
    ('978030640' || lpad(n::text, 3, '0') || '?')::isbn13, ('top.n' || n % 3 || '.leaf')::ltree, (n || '.0 .. 99.50')::seg,
    ll_to_earth(n, n / 3.0), 'word ' || md5(n::text), '1&(2|!3)', '*.n1{1,}.*'
from generate_series(1, 50) n;
create index concurrently on typed using gist (words gist_trgm_ops);
update typed set pairs = pairs || 'seen=>yes', path = path || 'more', box = cube_enlarge(box, 0.1, 2) where id % 2 = 0;
update typed set pairs['k'] = 'v' where name = 'NAME7';
delete from typed where numbers @@ '10|20';
insert into typed (id, name) values (99, 'NAME1') on conflict (name) do update set words = 'Hôtel';
select id, name, box, pairs, numbers, book, path, span, place, words, wanted, pattern from typed order by id;
select id from typed where path ~ pattern and span @> '30'::seg and pairs ? 'seen' order by box <-> cube(0);
select id from typed where earth_box(ll_to_earth(5, 1), 300000) @> place order by id;
select id from typed where words % 'word c81e728d9d4c2f636f' order by id;

create table booking (room int, during int4range, exclude using gist (room with =, during with &&));
insert into booking values (1, '[1,5)'), (2, '[1,5)');
insert into booking values (1, '[4,6)'), (1, '[5,6)') on conflict do nothing returning *;

-- Triggers in C.
create sequence ticket;
create table parent (id int primary key, who text, changed timestamp, image lo, number int);
create table child (id int primary key, parent int);
create trigger number before insert on parent for each row execute function autoinc(number, ticket);
create trigger who before insert or update on parent for each row execute function insert_username(who);
create trigger changed before update on parent for each row execute function moddatetime(changed);
create trigger image before update or delete on parent for each row execute function lo_manage(image);
create trigger tell after insert or update or delete on parent for each row execute function triggered_change_notification();
create trigger children after delete on parent for each row execute function check_foreign_key(1, 'cascade', 'id', 'child', 'parent');
create trigger parent after insert on child for each row execute function check_primary_key('parent', 'public.parent', 'id');
insert into parent (id, image) select n, lo_from_bytea(0, 'first') from generate_series(1, 3) n;
insert into child values (1, 1), (2, 2);
update parent set image = lo_from_bytea(0, 'second') where id = 2;
delete from parent where id = 1;
select id, who, changed is null, lo_get(image), number > 0 from parent order by id;
select count(*), (select count(*) from pg_largeobject_metadata) from child;

-- Dictionaries.
alter text search dictionary intdict (maxlen = 3);
alter text search dictionary xsyn (rules = 'xsyn_sample');
create text search configuration plain (copy = simple);
alter text search configuration plain alter mapping for word, asciiword with unaccent, xsyn, simple;
alter text search configuration plain alter mapping for uint with intdict;
create table note (body text, words tsvector generated always as (to_tsvector('plain', body)) stored);
create index on note using gin (words);
insert into note values ('Hôtel supernova 123456');
select * from note;

-- Functions whose results are stored.
create table secret as select crypt('a', gen_salt('bf', 4)) as hash, pgp_sym_encrypt('text', 'key') as sealed;
select hash = crypt('a', hash), pgp_sym_decrypt(sealed, 'key') from secret;
create index on typed (soundex(words), digest(words, 'sha1'));
create table result as select levenshtein('a', 'bc'), xpath_string('<a>b</a>', '/a'), int_array_aggregate(1);
select * from result;
create table pivot as select * from crosstab('values (1, 1, 2), (1, 2, 3)') as _ (id int, a int, b int);
create table sample as select id from typed tablesample system_rows(5);
insert into sample select id from typed tablesample system_time(0);
select count(*), (select b from pivot) from sample;

-- Other sources of rows. The foreign server is the node itself.
create server files foreign data wrapper file_fdw;
create foreign table version (major int) server files options (filename 'PG_VERSION');
create table copied as select * from version;
create server self foreign data wrapper postgres_fdw options (host 'localhost', port '{port}', dbname 'contrib');
create user mapping for postgres server self;
create schema remote;
import foreign schema public limit to (child) from server self into remote;
insert into remote.child values (3, 3), (4, 3);
update remote.child set parent = 2 where id = 3;
select dblink_exec('self', 'delete from child where id = 4');
insert into copied select * from dblink('self', 'select id from child') as _ (id int);
analyze remote.child;
select * from copied, remote.child order by 1, 2;

-- Looking inside one server.
select bt_index_parent_check('typed_pkey', true), (select count(*) from verify_heapam('typed'));
select count(*) > 0 from heap_page_items(get_raw_page('typed', 0));
select count(*) > 0 from pg_buffercache;
select count(*) > 0 from pg_freespace('typed');
select pg_prewarm('typed') > 0;
select count(*) > 0 from pg_visibility('typed');
select pg_truncate_visibility_map('typed');
select count(*) from pgrowlocks('typed');
select tuple_count from pgstattuple('typed');
select count(*) from pg_get_wal_record_info((select redo_lsn from pg_control_checkpoint()));
select ssl_is_used();
