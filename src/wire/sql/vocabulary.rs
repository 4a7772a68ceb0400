//! The names that mean something to the classifier.

/// Lower-case names, sorted.
pub struct Vocabulary(pub &'static [&'static str]);

impl Vocabulary {
    pub fn contains(&self, name: &[u8]) -> bool {
        self.0.binary_search_by(|entry| entry.as_bytes().cmp(name)).is_ok()
    }
}

/// Common built-in functions that write nothing and are harmless to run twice.
#[rustfmt::skip]
pub const HARMLESS_FUNCTIONS: Vocabulary = Vocabulary(&[
    "abs", "age", "array_agg", "array_cat", "array_length", "array_lower", "array_position", "array_remove",
    "array_to_json", "array_to_string", "array_upper", "ascii", "avg", "bit_and", "bit_or", "bool_and", "bool_or",
    "btrim", "cardinality", "ceil", "ceiling", "char_length", "chr", "clock_timestamp", "col_description", "concat",
    "concat_ws", "convert_from", "convert_to", "count", "cume_dist", "current_database", "current_schema",
    "current_schemas", "current_setting", "date", "date_bin", "date_part", "date_trunc", "decode", "dense_rank",
    "encode", "every", "exp", "first_value", "floor", "format", "format_type", "generate_series", "generate_subscripts",
    "initcap", "json_agg", "json_array_elements", "json_array_length", "json_build_array", "json_build_object",
    "json_each", "json_object_agg", "jsonb_agg", "jsonb_array_elements", "jsonb_array_elements_text",
    "jsonb_array_length", "jsonb_build_array", "jsonb_build_object", "jsonb_each", "jsonb_each_text",
    "jsonb_extract_path", "jsonb_extract_path_text", "jsonb_object_agg", "jsonb_object_keys", "jsonb_set",
    "jsonb_typeof", "lag", "last_value", "lead", "left", "length", "ln", "log", "lower", "lpad", "ltrim", "make_date",
    "make_interval", "max", "md5", "min", "mod", "now", "ntile", "obj_description", "octet_length", "percent_rank",
    "percentile_cont", "percentile_disc", "pg_backend_pid", "pg_get_constraintdef", "pg_get_expr", "pg_get_indexdef",
    "pg_get_userbyid", "pg_is_in_recovery", "pg_relation_size", "pg_table_is_visible", "pg_type_is_visible", "pg_typeof",
    "plainto_tsquery", "power", "quote_ident", "quote_literal", "rank", "regexp_match", "regexp_matches", "regexp_replace",
    "regexp_split_to_array", "repeat", "replace", "reverse", "right", "round", "row_number", "row_to_json", "rpad",
    "rtrim", "sign", "split_part", "sqrt", "starts_with", "statement_timestamp", "stddev", "string_agg",
    "string_to_array", "strpos", "substr", "sum", "timezone", "to_char", "to_date", "to_json", "to_jsonb", "to_number",
    "to_regclass", "to_regtype", "to_timestamp", "to_tsquery", "to_tsvector", "transaction_timestamp", "translate",
    "trunc", "ts_rank", "unnest", "upper", "variance", "version",
]);

/// Keywords that an opening parenthesis may follow in a query.
#[rustfmt::skip]
pub const SYNTAX: Vocabulary = Vocabulary(&[
    "all", "and", "any", "array", "as", "between", "by", "case", "cast", "coalesce", "cube", "current_time",
    "current_timestamp", "distinct", "else", "except", "exists", "extract", "filter", "for", "from", "greatest",
    "group", "grouping", "having", "ilike", "in", "intersect", "join", "lateral", "least", "like", "limit", "localtime",
    "localtimestamp", "materialized", "not", "nullif", "offset", "on", "only", "operator", "or", "over", "overlaps",
    "overlay", "position", "rollup", "row", "select", "sets", "some", "substring", "then", "to", "trim", "union",
    "using", "values", "when", "where", "zone",
]);

/// The words of built-in type names that a length or a precision may follow.
#[rustfmt::skip]
pub const TYPES_WITH_MODIFIERS: Vocabulary = Vocabulary(&[
    "bit", "char", "character", "dec", "decimal", "float", "interval", "numeric", "second", "time", "timestamp",
    "timestamptz", "timetz", "varchar", "varying",
]);

/// The built-in functions of one argument that may write, be it by running a query. `value.name` calls such a one too.
pub const UNARY_WRITERS: Vocabulary =
    Vocabulary(&["lo_creat", "lo_create", "lo_import", "lo_unlink", "nextval", "ts_stat"]);

/// The tables of `pg_catalog`. A prefix would not do, since a user's table may be called `pg_anything`.
#[rustfmt::skip]
pub const CATALOGS: Vocabulary = Vocabulary(&[
    "pg_aggregate", "pg_am", "pg_amop", "pg_amproc", "pg_attrdef", "pg_attribute", "pg_auth_members", "pg_authid",
    "pg_cast", "pg_class", "pg_collation", "pg_constraint", "pg_conversion", "pg_database", "pg_db_role_setting",
    "pg_default_acl", "pg_depend", "pg_description", "pg_enum", "pg_event_trigger", "pg_extension",
    "pg_foreign_data_wrapper", "pg_foreign_server", "pg_foreign_table", "pg_index", "pg_inherits", "pg_init_privs",
    "pg_language", "pg_largeobject", "pg_largeobject_metadata", "pg_namespace", "pg_opclass", "pg_operator",
    "pg_opfamily", "pg_parameter_acl", "pg_partitioned_table", "pg_policy", "pg_proc", "pg_publication",
    "pg_publication_namespace", "pg_publication_rel", "pg_range", "pg_replication_origin", "pg_rewrite", "pg_seclabel",
    "pg_sequence", "pg_shdepend", "pg_shdescription", "pg_shseclabel", "pg_statistic", "pg_statistic_ext",
    "pg_statistic_ext_data", "pg_subscription", "pg_subscription_rel", "pg_tablespace", "pg_transform", "pg_trigger",
    "pg_ts_config", "pg_ts_config_map", "pg_ts_dict", "pg_ts_parser", "pg_ts_template", "pg_type", "pg_user_mapping",
]);
