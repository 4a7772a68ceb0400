create extension postgis;
create extension postgis_raster;
create extension postgis_topology;

create table place (id int primary key, spot geometry(point, 4326), area geography, shape geometry,
    projected geometry generated always as (st_transform(spot, 3857)) stored);
create index on place using gist (spot);
create index on place using spgist (shape);
create index on place using brin (projected);
insert into place
select n, st_point(n / 7.0, n / 3.0, 4326), st_buffer(st_point(n, 0, 4326)::geography, 1000),
    (array['point empty', 'linestring zm (0 0 1 2, 0.1 1e-300 3 4)', 'circularstring(0 0, 1 1, 2 0)'])[n % 3 + 1]::geometry
from generate_series(1, 60) n;
create index concurrently on place using gist (area);
update place set spot = st_translate(spot, 0.1, 0.1) where id % 2 = 0;
delete from place where st_dwithin(area, st_point(10, 0, 4326)::geography, 120000);
analyze place;
cluster place using place_spot_idx;
select * from place order by spot <-> st_point(1, 1, 4326), id;

-- A table of the extension's own, and functions that run DDL.
insert into spatial_ref_sys (srid, proj4text) values (990000, '+proj=merc +lon_0=10 +datum=WGS84');
select addgeometrycolumn('place', 'local', 4326, 'POINT', 2);
select updategeometrysrid('place', 'local', 990000);
update place set local = st_transform(spot, 990000);
select local from place order by id;

create table tile (id int primary key, image raster);
create index on tile using gist (st_convexhull(image));
insert into tile values (1, st_addband(st_makeemptyraster(10, 10, 0, 0, 1), '8BUI'::text, 7));
update tile set image = st_setvalue(image, 2, 2, 9);
select addrasterconstraints('tile'::name, 'image'::name);
select st_summarystats(image)::text from tile;

select topology.createtopology('roads', 4326) > 0;
select count(*) from topology.topogeo_addlinestring('roads', 'srid=4326;linestring(0 0, 2 2)');
select count(*) from topology.topogeo_addlinestring('roads', 'srid=4326;linestring(0 2, 2 0)');
select count(*), (select count(*) from topology.validatetopology('roads')) from roads.edge;
