-- What only the proxy knows, asked in SQL. The question goes out as a message that the proxy keeps from the client,
-- and the answer comes back as a row.

create or replace function pgchorus.ask_proxy(topic text, argument text) returns text language plpgsql as $$
declare
    number constant bigint := ('x' || right(gen_random_uuid()::text, 12))::bit(48)::bigint;
    deadline constant timestamptz := clock_timestamp() + interval '10 s';
    given text;
begin
    if current_setting('transaction_isolation') not in ('read committed', 'read uncommitted') then
        raise feature_not_supported using message = 'the proxy cannot be asked from inside a snapshot',
            hint = 'Ask at the READ COMMITTED level.';
    end if;
    raise info using errcode = 'CH001', message = topic, detail = number::text || ' ' || argument;
    while clock_timestamp() < deadline loop
        perform pg_sleep(0.005);
        select answer into given from pgchorus.answer where question = number;
        if found then
            return given;
        end if;
    end loop;
    raise object_not_in_prerequisite_state using message = 'the proxy did not answer',
        hint = 'Connect to the pgchorus proxy instead of this server.';
end $$;

-- What became of a commit that was tentative, or answered with 08007: committed, aborted, undecided or unknown.
create or replace function pgchorus.fate(id text) returns text language sql strict security definer
set search_path = pg_catalog, pg_temp
return pgchorus.ask_proxy('fate', id);
grant execute on function pgchorus.fate to public;

create or replace function pgchorus.report(topic text) returns json language sql strict security definer
set search_path = pg_catalog, pg_temp
return case when topic in ('status', 'conflicts', 'clients') then pgchorus.ask_proxy(topic, '')::json end;
grant execute on function pgchorus.report to pg_monitor;

-- Every member, as in `pgchorus status`.
create or replace view pgchorus.status as
select * from json_to_recordset(pgchorus.report('status') -> 'members')
    _ (name text, address text, role text, weight int, state text, version bigint, lag bigint, undecided bigint, detail text,
       release text, is_writer bool);
grant select on pgchorus.status to pg_monitor;

-- Of the last thousand conflicts that this node's clients lost, those in this database.
create or replace view pgchorus.conflicts as
select subject, other_node, cause, count(*), to_timestamp(max(epoch_seconds)) as latest
from json_to_recordset(pgchorus.report('conflicts')) _ (subject text, other_node text, cause text, epoch_seconds float8)
group by subject, other_node, cause order by count desc;
grant select on pgchorus.conflicts to pg_monitor;

-- To this server, every client comes from the proxy. This says where each really is, and which node it has connected to.
create or replace view pgchorus.clients as
select * from json_to_recordset(pgchorus.report('clients')) _ (pid int, client_addr inet, client_port int, node text);
grant select on pgchorus.clients to pg_monitor;
