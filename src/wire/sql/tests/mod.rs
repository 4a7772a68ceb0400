mod classifying;
mod properties;
mod replaying;
mod splitting;
