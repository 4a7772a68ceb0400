# Usage: migrate.rb URL VERSION [FOLDER]. Two that are given the same folder overlap for certain.
require "active_record"
require "fileutils"
require "timeout"

URL, VERSION, FOLDER = ARGV

# Waits until the other migrator has reached that stage too.
def meet(stage)
  return unless FOLDER

  FileUtils.touch("#{FOLDER}/#{stage}.#{Process.pid}")
  Timeout.timeout(120) { sleep 0.001 until Dir["#{FOLDER}/#{stage}.*"].size == 2 }
end

ActiveRecord::Migration.verbose = false
ActiveRecord::Base.establish_connection(URL)
context = ActiveRecord::MigrationContext.new(__dir__, ActiveRecord::SchemaMigration)
context.current_version
meet "connected"
begin
  puts context.migrate(VERSION.to_i).empty? ? "nothing to do" : "migrated"
rescue ActiveRecord::ConcurrentMigrationError
  meet "tried"
  puts "refused"
end
