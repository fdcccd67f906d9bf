subheader_HEADERS += client/bufpool/bytebuf.h client/bufpool/bytebuf-inline.h
client_sources += util/sized.h
