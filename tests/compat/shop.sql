-- An ordinary database with some of everything, to be dumped and restored.

create schema shop;
create extension citext;
create extension btree_gist;
create type shop.state as enum ('new', 'paid', 'sent');
create type shop.address as (street text, city text);
create domain shop.price as numeric(10, 2) check (value >= 0);
create sequence shop.invoice_number start 5000;

create table shop.customer (
    id int generated always as identity primary key,
    email citext not null unique,
    home shop.address,
    tags text[] not null default '{}',
    profile jsonb,
    words tsvector generated always as (to_tsvector('simple', email::text)) stored
);
create table shop.purchase (
    id bigserial,
    customer int not null references shop.customer on delete cascade deferrable,
    placed date not null,
    state shop.state not null default 'new',
    total shop.price,
    primary key (id, placed)
) partition by range (placed);
create table shop.purchase_old partition of shop.purchase for values from (minvalue) to ('2020-01-01');
create table shop.purchase_new partition of shop.purchase default;
create table shop.delivery (van int, during tstzrange, exclude using gist (van with =, during with &&));
create table shop.event (what text, attachment bytea);
create table shop.alarm (level float8) inherits (shop.event);
create unlogged table shop.basket (customer int, items int[]);

create index on shop.customer using gin (words);
create index on shop.purchase (customer) where state <> 'sent';
create unique index on shop.customer (lower(profile ->> 'handle'));
create statistics shop.habits on customer, state from shop.purchase_new;

create function shop.log_purchase() returns trigger language plpgsql as $$
begin
    insert into shop.event (what) values ('purchase by ' || new.customer);
    return null;
end $$;
create trigger log after insert on shop.purchase for each row execute function shop.log_purchase();
create function shop.spent(who int) returns numeric stable
return (select sum(total) from shop.purchase where customer = who);
create aggregate shop.joined(text) (sfunc = textcat, stype = text);
create rule keep as on delete to shop.alarm do instead nothing;
alter table shop.basket enable row level security;
create policy own on shop.basket using (customer = current_setting('shop.customer')::int);

insert into shop.customer (email, home, tags, profile)
select 'User' || n || '@shop.test', (n || ' "Żółć" St', null)::shop.address, array['a,b', null], jsonb_build_object('handle', n)
from generate_series(1, 200) n;
insert into shop.purchase (customer, placed, total)
select n % 200 + 1, date '2019-01-01' + n, n / 7.0 from generate_series(1, 1000) n;
insert into shop.delivery values (1, '[2020-01-01, 2020-01-02)'), (1, '[2020-01-02,)');
insert into shop.alarm values (e'tab\tand\nnewline', decode(repeat('00ff', 50000), 'hex'), 'NaN');
insert into shop.basket values (1, '{{1,2},{3,4}}');

create table shop.picture (id int primary key, image oid);
insert into shop.picture
select n, lo_from_bytea(0, decode(repeat(md5(n::text), n * n * 20), 'hex')) from generate_series(0, 20) n;
select lo_put(lo_create(4000000000), 100000, 'after a hole');
alter large object 4000000000 owner to pg_monitor;
grant select on large object 4000000000 to public;
comment on large object 4000000000 is 'Sparse';

create view shop.unsent as select * from shop.purchase where state <> 'sent' with check option;
create materialized view shop.ranking as select id, shop.spent(id) from shop.customer;
create unique index on shop.ranking (id);
comment on table shop.customer is 'Who''s who';
grant usage on schema shop to public;
grant select on shop.unsent to public;
alter default privileges in schema shop grant select on tables to public;
