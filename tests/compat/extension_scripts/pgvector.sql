create extension vector;

create table item (id int primary key, whole vector(3), half halfvec(3), sparse sparsevec(3), bits bit(3));
create index on item using hnsw (whole vector_l2_ops) with (m = 8);
create index on item using hnsw (half halfvec_cosine_ops);
create index on item using hnsw (sparse sparsevec_ip_ops);
insert into item select n, v, v, v, binary_quantize(v)
from generate_series(1, 300) n, cast(array[sin(n), cos(n) / 3, n / 700.0] as vector) v;
create index on item using ivfflat (whole vector_cosine_ops) with (lists = 1);
create index concurrently on item using hnsw (bits bit_hamming_ops);
update item set whole = whole + '[0.1, 1e-38, 0]', half = l2_normalize(half) where id % 2 = 0;
delete from item where id % 10 = 0;
vacuum analyze item;
reindex table item;
select * from item order by whole <-> '[1, 0, 0]' limit 5;
select * from item order by whole <=> '[1, 0, 0]' limit 5;
select * from item order by id;

-- Without a key, a row is known by all its values.
create table loose as select whole, half, sparse from item;
delete from loose where whole <-> '[1, 0, 0]' < 0.5;
select count(*) from loose;
