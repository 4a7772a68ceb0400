-- What only the proxy knows, asked in SQL. The question goes out as a message that the proxy keeps from the client,
-- and the answer comes back as a row.

create unlogged table pgchorus.answer (
    question bigint primary key,
    answer text not null,
    given_at timestamptz not null default now()
);

create function pgchorus.ask(topic text, argument text) returns text language plpgsql as $$
declare
    number constant bigint := ('x' || right(gen_random_uuid()::text, 12))::bit(48)::bigint;
    deadline constant timestamptz := clock_timestamp() + interval '10 s';
    given text;
begin
    if current_setting('transaction_isolation') not in ('read committed', 'read uncommitted') then
        raise feature_not_supported using message = 'the proxy cannot be asked from inside a snapshot',
            hint = 'Ask at the READ COMMITTED level.';
    end if;
    raise info using errcode = 'CH001', message = topic, detail = number || ' ' || argument;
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

-- What became of a commit that was answered with 08007: committed, aborted or unknown.
create function pgchorus.fate(id text) returns text language sql strict security definer
set search_path = pg_catalog, pg_temp
return pgchorus.ask('fate', id);
